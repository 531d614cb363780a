//! `ccid-bridge set`, `disable` and `enable`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use toml::Value;

use super::keys;
use super::root::Root;
use super::terminal::done;
use ccid_bridge::config::naming::{Precision, Roster, Unclear};
use ccid_bridge::config::{Config, Device, ReaderConfig, ReaderKey};
use ccid_bridge::diagnose::search::Fixed;
use ccid_bridge::diagnose::{in_service, probe};
use ccid_bridge::reader::LinkState;
use ccid_bridge::system::apply::Scope;
use ccid_bridge::system::document::edit::{Edit, Subject};
use ccid_bridge::system::{Host, files};

const SERIAL_NUMBER: &str = "serial_number";

/// With no value, the key goes back to its default.
type Setting = (String, Option<Value>);

#[derive(Debug, clap::Args)]
pub struct Reader {
    /// The reader's name or label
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
    /// Such as device=tcp://gate3.example or baud=115200; KEY= returns a key to its default
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = setting)]
    settings: Vec<Setting>,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, Debug, Default, clap::Args)]
struct Options {
    /// Do not probe the new device, and leave serial_number as it is
    #[arg(long)]
    offline: bool,
    /// Record a USB port's name as typed, not the one that stays when its number changes
    #[arg(long)]
    keep_name: bool,
    /// Go ahead even if it unseals the link, the reader cannot work yet, or something else is using the new device
    #[arg(long)]
    force: bool,
}

fn setting(text: &str) -> Result<Setting, &'static str> {
    let (key, value) = keys::setting(text)?;
    Ok((key, Some(value).filter(|it| it.as_str() != Some(""))))
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    change(&args.reader, config, &args.settings, args.options)
}

pub fn disable(reader: &Reader, config: Option<PathBuf>) -> Result<()> {
    let setting = ("enabled".into(), Some(false.into()));
    change(reader, config, &[setting], Options::default())
}

pub fn enable(reader: &Reader, config: Option<PathBuf>) -> Result<()> {
    change(
        reader,
        config,
        &[("enabled".into(), None)],
        Options::default(),
    )
}

/// The name of the reader that has this name or label. Any other trouble is for the edit to report.
pub fn name_of(host: &Host, typed: &str) -> Result<String> {
    let config = Config::load(&host.config).unwrap_or_default();
    match Roster::of(&config).find(typed, Precision::Whole) {
        Ok(known) => Ok(known.name.clone()),
        Err(Unclear::Unknown { .. }) => Ok(typed.into()),
        Err(several) => Err(several.into()),
    }
}

fn change(
    reader: &Reader,
    config: Option<PathBuf>,
    settings: &[Setting],
    options: Options,
) -> Result<()> {
    let host = reader.root.host(config);
    let name = &*name_of(&host, &reader.name)?;
    let mut edit = Edit::begin(&host, Subject::Reader(name))?;
    edit.force = options.force;
    let mut remark = None;
    for (key, value) in settings {
        let unknown = |fix| anyhow!("unknown key \"{key}\": {fix}");
        let Some(mut value) = value.clone() else {
            let before = edit.document.clone();
            edit.document.remove_key(name, key)?;
            // A misspelt key that the file has can be taken out.
            if edit.document == before {
                ReaderKey::named(key).map_err(unknown)?;
            }
            continue;
        };
        ReaderKey::named(key).map_err(unknown)?;
        if key == "device"
            && let Some(Ok(typed)) = value.as_str().map(str::parse)
            && let (device, Some(said)) = keys::device_to_record(&host, &typed, options.keep_name)
        {
            value = device.to_string().into();
            remark = Some(said);
        }
        edit.document.set_key(name, key, &value)?;
    }

    let mut keys: Vec<&str> = settings.iter().map(|(key, _)| &**key).collect();
    if keys.contains(&"device") && !keys.contains(&SERIAL_NUMBER) && !options.offline {
        keys.extend(renew_serial_number(&host, &mut edit, name)?);
    }
    let path = host.config.display();
    let saved = edit.save(if edit.has_changes() {
        format!("set {} of {name} in {path}", keys.join(", "))
    } else {
        format!("{name} is so already in {path}")
    })?;
    remark.into_iter().for_each(done);
    let scope = (!reader.no_apply).then_some(Scope::Edit(Some(name)));
    edit.apply(saved, scope).map(drop)
}

/// Ties a TCP reader, and any that has a serial number, to the coupler that is at its device now.
/// Returns the key if that changes it.
fn renew_serial_number(
    host: &Host,
    edit: &mut Edit<'_>,
    name: &str,
) -> Result<Option<&'static str>> {
    let after = edit.verify()?;
    let is_tied = |reader: &&ReaderConfig| {
        matches!(reader.device, Device::Tcp { .. }) || reader.serial_number.is_some()
    };
    let Some(reader) = after.reader(name).filter(is_tied) else {
        return Ok(None);
    };
    // Before a search that may take seconds, and fail for the same lack of rights.
    files::ensure_replaceable(&host.config)?;
    let found = serial_number_at(&edit.before, reader, edit.force).map_err(|failure| {
        anyhow!("{failure}\nnothing was changed; for a coupler that is off, give its serial_number too, or use --offline")
    })?;
    if found.eq_ignore_ascii_case(reader.serial_number.as_deref().unwrap_or_default()) {
        return Ok(None);
    }
    if found.is_empty() {
        edit.document.remove_key(name, SERIAL_NUMBER)?;
    } else {
        edit.document.set_key(name, SERIAL_NUMBER, &found.into())?;
    }
    Ok(Some(SERIAL_NUMBER))
}

fn serial_number_at(before: &Config, reader: &ReaderConfig, force: bool) -> Result<String> {
    let own = (before.reader(&reader.name))
        .filter(|old| old.enabled && old.device.canonical() == reader.device.canonical());
    match own {
        Some(old) => {
            // A probe would throw the reader's owner off a coupler that it can name itself.
            if let Some((_, Ok(status))) = in_service::ask(before, &old.device)
                && status.link == LinkState::Up
                && let Some(identity) = status.identity
            {
                return Ok(identity.serial_number.clone());
            }
        }
        None if force => {}
        None => in_service::ensure_free(before, &reader.device)?,
    }
    let fixed = Fixed {
        baud: true,
        framing: true,
    };
    let found = probe::find(reader, fixed)?;
    done(format_args!("found {found}"));
    Ok(found.identity.serial_number)
}
