//! Installs and uninstalls. Where a package has brought the
//! files, only the rest is done, which is what the package's scripts call for.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};

use super::apply::{self, Scope};
use super::document::STARTING_CONFIG;
use super::manifest::{self, Manifest};
use super::payload::{self, File, METRICS_TIMER, PACKAGED_PROGRAM};
use super::reader_conf::{self, Others};
use super::survey::Answer;
use super::systemd::{self, Systemd};
use super::{Host, check, files};
use crate::config::{self, Config};
use crate::reader::control_socket::{Owner, own_build};
use crate::reader::{history, state_file};

fn is_packaged(host: &Host, manifest: &Manifest) -> bool {
    let packaged = Path::new(PACKAGED_PROGRAM);
    host.root.is_none()
        && std::env::current_exe().is_ok_and(|own| own == packaged)
        && !manifest.paths().contains(packaged)
}

/// The manual pages and completions are made from `command`.
pub fn install(host: &Host, prefix: &Path, command: clap::Command) -> Result<()> {
    let mut manifest = Manifest::load(host)?;
    let packaged = is_packaged(host, &manifest);
    let mut payload = match packaged {
        true => Vec::new(),
        false => payload::files(host, prefix, command)?,
    };
    let _turn = host.lock_config()?;
    if !host.config.exists() {
        if packaged || !host.has_usual_config {
            files::write(&host.config, STARTING_CONFIG.as_bytes(), files::READABLE)?;
            host.done(format_args!("wrote {}", host.config.display()));
        } else {
            payload.push(File::readable(config::DEFAULT_PATH, STARTING_CONFIG));
        }
    }
    let changed = place(host, &mut manifest, payload)?;

    if Systemd::of(host).is_some() || packaged {
        make_user(host)?;
    }
    if let Some(systemd) = Systemd::running(host).filter(|_| changed || packaged) {
        systemd.order(&["daemon-reload"])?;
    }
    // With a mistake in the file nothing is restarted, so the old owners keep their readers.
    let context = "the files are in place, but `ccid-bridge install` has yet to succeed";
    let config = check::load(host).context(context)?;
    check::keeps_seals(host, &config, None).context(context)?;
    if host.has_usual_config || host.root.is_some() {
        let scope = Scope::Install {
            // `uninstall` removes this file, and it is there as long as any reader is in service.
            is_upgrade: reader_conf::our_path(host).exists(),
            is_daemon_outdated: changed || !daemon_is_this_build(host, &config),
        };
        apply::bring_into_line(host, &config, scope).context(context)?;
    }
    if config.readers.is_empty() && host.root.is_none() {
        host.done("to add a coupler: ccid-bridge add NAME DEVICE");
    }
    Ok(())
}

fn daemon_is_this_build(host: &Host, config: &Config) -> bool {
    let answer = Answer::of(host, config, Owner::Daemon);
    matches!(answer, Answer::InForce(in_force) if in_force.build == own_build())
}

/// Returns whether any file changed.
fn place(host: &Host, manifest: &mut Manifest, payload: Vec<File>) -> Result<bool> {
    let mut due = Vec::new();
    for file in payload {
        let path = host.on_disk(&file.path);
        match files::read(&path)? {
            Some(old) if old == file.contents => {}
            Some(old) if !manifest.knows(&file.path, &old) => host.warn(format_args!(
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
        host.done(format_args!("wrote {}", path.display()));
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
    if let Some(systemd) = Systemd::running(host) {
        stop_metrics_timer(host, systemd)?;
    }
    // The readers go before their library does.
    let withdrawn = apply::bring_into_line(host, &Config::default(), Scope::Withdrawal)?;
    if is_packaged(host, &manifest) {
        host.done("the readers are out of service; the files are the package's to remove");
        return Ok(());
    }
    if manifest.paths().is_empty() {
        if !withdrawn {
            host.done("nothing was installed");
        }
        return Ok(());
    }
    for known_as in manifest.paths() {
        let path = host.on_disk(known_as);
        match files::read(&path)? {
            Some(found) if manifest.knows(known_as, &found) => remove(host, &path)?,
            Some(_) => host.done(format_args!(
                "kept {}, which you have changed",
                path.display()
            )),
            None => {}
        }
    }
    forget_histories(host);
    remove(host, &host.on_disk(manifest::PATH))?;
    Systemd::running(host).map_or(Ok(()), |systemd| systemd.order(&["daemon-reload"]))
}

/// The note of a refused key stays, since the coupler would still count another failure.
fn forget_histories(host: &Host) {
    let folder = host.on_disk(state_file::USUAL_FOLDER);
    for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
        if entry
            .path()
            .extension()
            .is_some_and(|kind| kind == history::EXTENSION)
        {
            let _ = fs::remove_file(entry.path());
        }
    }
    let _ = fs::remove_dir(folder);
}

/// The administrator enables it, and it must not outlive the program that it runs.
fn stop_metrics_timer(host: &Host, systemd: Systemd<'_>) -> Result<()> {
    if systemd.is_enabled(METRICS_TIMER) || systemd.is_active(METRICS_TIMER) {
        systemd.order(&["disable", "--now", METRICS_TIMER])?;
        host.done(format_args!("disabled {METRICS_TIMER}"));
    }
    Ok(())
}

/// Also removes the folders that are ours alone, once they are empty.
fn remove(host: &Host, path: &Path) -> Result<()> {
    files::remove(path)?;
    host.done(format_args!("removed {}", path.display()));
    let is_ours = |it: &&Path| it.ends_with("ccid-bridge") || it.ends_with("ccid-bridge/examples");
    for folder in path.ancestors().skip(1).take_while(is_ours) {
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}
