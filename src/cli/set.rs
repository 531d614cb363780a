//! `ccid-bridge set`, `disable` and `enable`.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use toml::Value;

use super::keys;
use super::root::Root;
use super::terminal::{done, warn};
use ccid_bridge::config::{Config, Device, ReaderKey, no_such_reader};
use ccid_bridge::system::apply::{self, Scope};
use ccid_bridge::system::document::Document;
use ccid_bridge::system::{Host, check, conflicts, files, port_names};

/// With no value, the key goes back to its default.
type Setting = (String, Option<Value>);

#[derive(Debug, clap::Args)]
pub struct Reader {
    /// The reader's name in the configuration
    name: String,
    /// Only change the configuration; leave the rest to `apply`
    #[arg(long)]
    no_apply: bool,
    #[command(flatten)]
    root: Root,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    reader: Reader,
    /// Such as device=tcp://gate3.example or escapes=safe; KEY= returns a key to its default
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = setting)]
    settings: Vec<Setting>,
}

fn setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = keys::setting(text)?;
    Ok((key, Some(value).filter(|it| it.as_str() != Some(""))))
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    edit(&args.reader, config, args.settings.clone())
}

pub fn disable(reader: &Reader, config: Option<PathBuf>) -> Result<()> {
    edit(reader, config, vec![("enabled".into(), Some(false.into()))])
}

pub fn enable(reader: &Reader, config: Option<PathBuf>) -> Result<()> {
    edit(reader, config, vec![("enabled".into(), None)])
}

fn edit(reader: &Reader, config: Option<PathBuf>, mut settings: Vec<Setting>) -> Result<()> {
    let (host, name) = (reader.root.host(config), &*reader.name);
    let remark = prefer_stable_port(&host, &mut settings);
    // Before the lock, which would make the folder of a file that is not there.
    Config::load(&host.config)?;
    let _turn = host.lock_config()?;
    let mut new = Document::open(&host.config)?;
    let before = new.config();
    for (key, value) in &settings {
        let changed = (new.with_key(name, key, value.as_ref()))
            .ok_or_else(|| no_such_reader(name, before.readers.iter().map(|it| &*it.name)))?;
        // A misspelt key that the file has can be taken out, and then it is no mistake here.
        if value.is_some() || changed == new {
            ReaderKey::named(key).map_err(|fix| anyhow!("unknown key \"{key}\": {fix}"))?;
        }
        new = changed;
    }
    let after = check::flawless(new.config()).context("nothing was changed")?;
    ensure!(
        after.reader(name).is_some() && after.keeps_all_but(name, &before),
        "cannot change {name} in {} without touching something else: edit the file, then run `ccid-bridge apply`",
        host.config.display()
    );
    let path = host.config.display();
    if after == before {
        done(format_args!("{name} is so already in {path}"));
    } else {
        files::ensure_replaceable(&host.config)?;
        conflicts::find(&host, &after).iter().for_each(warn);
        new.save()?;
        let keys = Vec::from_iter(settings.iter().map(|(key, _)| &**key));
        done(format_args!("set {} of {name} in {path}", keys.join(", ")));
        remark.into_iter().for_each(done);
    }
    let scope = (!reader.no_apply).then_some(Scope::Edit(Some(name)));
    apply::after_edit(&host, &after, scope).map(drop)
}

/// As `add` does. Returns what to tell the user.
fn prefer_stable_port(host: &Host, settings: &mut [Setting]) -> Option<String> {
    let (_, value) = settings.iter_mut().rfind(|(key, _)| key == "device")?;
    let Ok(Device::Serial(port)) = value.as_ref()?.as_str()?.parse() else {
        return None;
    };
    // A staged root has adapters of its own.
    let stable = port_names::stable(&port).filter(|_| host.root.is_none())?;
    let path = stable.path.to_str()?;
    *value = Some(path.into());
    Some(format!(
        "recorded {} as {path}; {}",
        port.display(),
        stable.remark
    ))
}
