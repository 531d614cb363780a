//! `ccid-bridge install` and `uninstall`. Where a package has brought the
//! files, they do only the rest, which is what the package's scripts call them for.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use ccid_bridge::config::{self, Config};

use super::apply::Refresh;
use super::document::STARTING_CONFIG;
use super::manifest::{self, Manifest};
use super::payload::{self, File, PACKAGED_PROGRAM};
use super::{apply, check, done, warn};
use crate::cli::host::reader_conf::Others;
use crate::cli::host::systemd::{self, SERVICE, Systemd};
use crate::cli::host::{Host, Root, files};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where the program, its manual and its completions go
    #[arg(long, value_name = "DIR", default_value = "/usr/local", value_parser = prefix)]
    prefix: PathBuf,
    #[command(flatten)]
    root: Root,
}

/// It goes into the unit, where spaces, quotes, `%` and `$` all have a meaning.
fn prefix(text: &str) -> Result<PathBuf, &'static str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "/-._+".contains(c);
    match text.starts_with('/') && text.chars().all(plain) {
        true => Ok(text.into()),
        false => Err("use a full path of letters, digits and / - . _ +"),
    }
}

fn is_packaged(host: &Host, manifest: &Manifest) -> bool {
    let packaged = Path::new(PACKAGED_PROGRAM);
    host.root.is_none()
        && std::env::current_exe().is_ok_and(|own| own == packaged)
        && !manifest.paths().contains(packaged)
}

pub fn install(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let host = args.root.host(config);
    let mut manifest = Manifest::load(&host)?;
    let packaged = is_packaged(&host, &manifest);
    let mut payload = match packaged {
        true => Vec::new(),
        false => payload::files(&host, &args.prefix)?,
    };
    let _turn = files::lock(&host.config)?;
    if !host.config.exists() {
        if packaged || !host.has_usual_config {
            files::write(&host.config, STARTING_CONFIG.as_bytes(), files::READABLE)?;
            done(format_args!("wrote {}", host.config.display()));
        } else {
            payload.push(File::readable(config::DEFAULT_PATH, STARTING_CONFIG));
        }
    }
    let changed = place(&host, &mut manifest, payload)?;

    if Systemd::of(&host).is_some() || packaged {
        make_user(&host)?;
    }
    let mut refresh = Refresh::Reload;
    if let Some(systemd) = Systemd::running(&host).filter(|_| changed || packaged) {
        systemd.order(&["daemon-reload"])?;
        if systemd.is_active(SERVICE) {
            systemd.order(&["restart", SERVICE])?;
            done(format_args!("restarted {SERVICE}"));
            refresh = Refresh::Nothing;
        }
    }
    let context = "the files are in place, but `ccid-bridge apply` has yet to succeed";
    let config = check::load(&host).context(context)?;
    if host.has_usual_config || host.root.is_some() {
        apply::bring_into_line(&host, &config, refresh).context(context)?;
    }
    if config.readers.is_empty() && host.root.is_none() {
        done("to add a coupler: ccid-bridge add NAME DEVICE");
    }
    Ok(())
}

/// Returns whether any file changed.
fn place(host: &Host, manifest: &mut Manifest, payload: Vec<File>) -> Result<bool> {
    let mut due = Vec::new();
    for file in payload {
        let path = host.on_disk(&file.path);
        match files::read(&path)? {
            Some(old) if old == file.contents => {}
            Some(old) if !manifest.knows(&file.path, &old) => warn(format_args!(
                "kept {}, which is yours or a package's; remove it to have it replaced",
                path.display()
            )),
            _ => {
                manifest.record(&file.path, &file.contents);
                due.push((path, file));
            }
        }
    }
    if due.is_empty() {
        return Ok(false);
    }
    // First, so that a run that is cut short leaves no file unaccounted for.
    manifest.save(host)?;
    for (path, file) in due {
        files::write(&path, &file.contents, file.mode)?;
        done(format_args!("wrote {}", path.display()));
    }
    Ok(true)
}

/// A staged root makes the user when it boots, or when its package is installed.
fn make_user(host: &Host) -> Result<()> {
    let tool = ["/usr/bin/systemd-sysusers", "/bin/systemd-sysusers"];
    match tool.into_iter().find(|tool| Path::new(tool).exists()) {
        Some(tool) if host.root.is_none() => {
            systemd::run(Command::new(tool).arg("ccid-bridge.conf"))
        }
        _ => Ok(()),
    }
}

pub fn uninstall(host: &Host) -> Result<()> {
    let others = Others::read(host);
    if let Some(entry) = others.entries.iter().find(|it| it.loads(&host.library())) {
        bail!(
            "{} names the driver library, and pcscd would not start without it: take that reader out first",
            entry.file.display()
        );
    }
    let manifest = Manifest::load(host)?;
    // The readers go before their library does.
    let withdrawn = apply::bring_into_line(host, &Config::default(), Refresh::Reload)?;
    if is_packaged(host, &manifest) {
        done("the readers are out of service; the files are the package's to remove");
        return Ok(());
    }
    if manifest.paths().is_empty() {
        if !withdrawn {
            done("nothing was installed");
        }
        return Ok(());
    }
    for known_as in manifest.paths() {
        let path = host.on_disk(known_as);
        match files::read(&path)? {
            Some(found) if manifest.knows(known_as, &found) => remove(&path)?,
            Some(_) => done(format_args!(
                "kept {}, which you have changed",
                path.display()
            )),
            None => {}
        }
    }
    remove(&host.on_disk(manifest::PATH))?;
    Systemd::running(host).map_or(Ok(()), |systemd| systemd.order(&["daemon-reload"]))
}

/// Also removes the folders that are ours alone, once they are empty.
fn remove(path: &Path) -> Result<()> {
    files::remove(path)?;
    done(format_args!("removed {}", path.display()));
    let is_ours = |it: &&Path| it.ends_with("ccid-bridge") || it.ends_with("ccid-bridge/examples");
    for folder in path.ancestors().skip(1).take_while(is_ours) {
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}
