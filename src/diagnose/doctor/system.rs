//! The links of the chain that all readers share.

use super::Report;
use crate::config::applied::{self, Startup};
use crate::config::{Config, ReaderConfig};
use crate::diagnose::in_service;
use crate::reader::monitor::{self, Owner};
use crate::system::change::{Change, Interrupts};
use crate::system::systemd::{SERVICE, Systemd};
use crate::system::{Host, apply, conflicts, files, library, pcscd, polkit, reader_conf};
use crate::text::counted;

const APPLY: &str = "run `ccid-bridge apply`";

pub fn configuration(host: &Host, report: &mut Report) -> Startup {
    const SUBJECT: &str = "configuration";
    let startup = host.running_config().unwrap_or_else(|error| {
        report.fail(
            SUBJECT,
            error.to_string(),
            "make it a text file that everyone can read",
        );
        Startup::default()
    });
    let config = &startup.config;
    for mistake in &startup.mistakes {
        report.fail(SUBJECT, mistake, format!("correct that, then {APPLY}"));
    }
    for problem in &config.problems {
        report.fail(
            SUBJECT,
            problem.to_string(),
            format!("correct that line, then {APPLY}"),
        );
    }
    if let Some(notice) = startup.notice() {
        report.warn(
            SUBJECT,
            notice,
            "compare the two files to see what has changed",
        );
    } else if config.problems.is_empty() && !config.readers.is_empty() {
        let readers = counted(config.readers.len(), "reader");
        report.ok(SUBJECT, format!("{} has {readers}", host.config.display()));
        if !apply::is_copy_current(host, config) {
            let finding = format!(
                "{} is not a copy of this configuration, so a mistake in the file would undo changes",
                applied::PATH
            );
            report.warn(SUBJECT, finding, APPLY);
        }
    }
    for conflict in conflicts::find(host, config) {
        match conflict.is_fatal {
            true => report.fail(SUBJECT, conflict.what, conflict.fix),
            false => report.warn(SUBJECT, conflict.what, conflict.fix),
        }
    }
    startup
}

pub fn library(host: &Host, report: &mut Report) {
    const SUBJECT: &str = "library";
    const FIX: &str = "run `ccid-bridge install`, or reinstall the package";
    let path = host.library();
    match (files::read(&path), path.display()) {
        (Ok(Some(found)), path) if !found.starts_with(b"\x7fELF") => {
            report.fail(
                SUBJECT,
                format!("{path} is damaged"),
                format!("remove it, then {FIX}"),
            );
        }
        (Ok(Some(found)), path) if library::contents().is_ok_and(|own| *own != *found) => {
            report.warn(
                SUBJECT,
                format!("{path} is from another build than this program"),
                FIX,
            );
        }
        (Ok(Some(_)), path) => report.ok(SUBJECT, path.to_string()),
        (Ok(None), path) => report.fail(SUBJECT, format!("{path} is missing"), FIX),
        (Err(error), _) => report.fail(SUBJECT, error.to_string(), "let everyone read it"),
    }
}

pub fn reader_conf(host: &Host, config: &Config, readers: &[ReaderConfig], report: &mut Report) {
    const SUBJECT: &str = "reader.conf";
    // Until the mistakes are corrected, there is no saying what it should hold.
    if !config.problems.is_empty() {
        return;
    }
    let path = reader_conf::our_path(host);
    let both = files::read(&path).and_then(|found| Ok((found, reader_conf::render(host, config)?)));
    match (both, path.display()) {
        (Err(error), _) => report.fail(
            SUBJECT,
            error.to_string(),
            format!("correct that, then {APPLY}"),
        ),
        (Ok((Some(found), Some(wanted))), path)
            if reader_conf::lists_the_same(Some(&found), Some(&wanted)) =>
        {
            report.ok(SUBJECT, format!("{path} matches the configuration"));
        }
        (Ok((Some(found), _)), path) if reader_conf::is_ours(&found) => {
            report.fail(
                SUBJECT,
                format!("{path} does not match the configuration"),
                APPLY,
            );
        }
        (Ok((_, Some(_))), path) => {
            report.fail(SUBJECT, format!("{path} has not been written"), APPLY)
        }
        _ if readers.is_empty() => {
            report.warn(
                SUBJECT,
                "there are no readers",
                "run `ccid-bridge add NAME DEVICE`",
            );
        }
        _ => report.ok(SUBJECT, "its readers need no configuration"),
    }
}

fn is_unclaimed(owner: Owner, config: &Config, reader: &ReaderConfig) -> bool {
    matches!(monitor::query(owner, config, &reader.device), Ok(None))
}

/// Whether it surely does not have the reader. The reader's own check reports a doubt.
fn lacks(owner: Owner, config: &Config, reader: &ReaderConfig) -> bool {
    is_unclaimed(owner, config, reader) && in_service::out_of_sight(config, reader).is_none()
}

pub fn pcscd(host: &Host, config: &Config, readers: &[ReaderConfig], report: &mut Report) {
    const SUBJECT: &str = "pcscd";
    let restart = match Systemd::running(host) {
        Some(_) => "run `systemctl restart pcscd.socket pcscd`; `journalctl -u pcscd` has its log",
        None => "restart pcscd; `pcscd --foreground --info` shows its log",
    };
    let labels = match pcscd::listed_labels() {
        Ok(labels) => labels,
        Err(_) if !host.pcscd.is_installed() => {
            return report.fail(
                SUBJECT,
                "it is not installed",
                "on Debian: apt install pcscd",
            );
        }
        Err(pcsc::Error::NoService) => return report.fail(SUBJECT, "it is not running", restart),
        Err(pcsc::Error::Timeout) => return report.fail(SUBJECT, "it does not answer", restart),
        // libpcsclite says this of any pcscd that hangs up, and polkit never refuses root.
        Err(pcsc::Error::SecurityViolation) if nix::unistd::geteuid().is_root() => {
            return report.fail(SUBJECT, "it fails to start", restart);
        }
        Err(pcsc::Error::SecurityViolation) => {
            let fix = polkit::ALLOW_YOURSELF;
            return report.fail(SUBJECT, "it refuses this user", fix);
        }
        Err(error) => return report.fail(SUBJECT, error.to_string(), restart),
    };
    // PCSCLITE_FILTER_EXTEND_READER_NAMES may have lengthened a label.
    let is_listed = |reader: &ReaderConfig| {
        labels
            .iter()
            .any(|label| label.starts_with(&reader.pcsc_name()))
            && !(reader.enabled && lacks(Owner::Driver, config, reader))
    };
    let missing = Vec::from_iter(
        readers
            .iter()
            .filter(|it| !is_listed(it))
            .map(|it| &*it.name),
    );
    if !missing.is_empty() {
        report.fail(
            SUBJECT,
            format!("it has not loaded {}", missing.join(", ")),
            restart,
        );
    } else {
        report.ok(
            SUBJECT,
            format!("it is running and lists {}", counted(labels.len(), "slot")),
        );
    }
}

pub fn waiting(config: &Config, changes: &[Change], report: &mut Report) {
    for change in changes {
        // A reader that pcscd or the daemon has not loaded is reported already.
        let reader = (change.reader.as_ref()).and_then(|name| config.reader(name));
        if change.keys.is_empty() && reader.is_some() && change.interrupts != Interrupts::Reader {
            continue;
        }
        let fix = match change.interrupts {
            Interrupts::Pcscd => "run `ccid-bridge apply` when pcscd may be restarted",
            _ => APPLY,
        };
        let subject = change.reader.as_deref().unwrap_or("configuration");
        report.fail(
            subject,
            format!("still waiting: {}", change.as_waiting()),
            fix,
        );
    }
}

/// What the driver has found out about pcscd holds for all its readers.
pub fn swaps(config: &Config, readers: &[ReaderConfig], report: &mut Report) {
    let ask = |reader: &ReaderConfig| monitor::query(Owner::Driver, config, &reader.device).ok();
    let status = readers.iter().map_while(ask).flatten().next();
    if let Some(weakness) = status.and_then(|status| status.weakness) {
        report.warn("pcscd", weakness.to_string(), weakness.fix());
    }
}

pub fn polkit(host: &Host, config: &Config, report: &mut Report) {
    const SUBJECT: &str = "polkit";
    if !host.pcscd.asks_polkit() || !config.problems.is_empty() {
        return;
    }
    // Only root can read polkit's folder.
    if let Ok(found) = files::read(&host.on_disk(polkit::RULE))
        && found != polkit::render(host, config).map(String::into_bytes)
    {
        let finding = format!("{} does not match the configuration", polkit::RULE);
        return report.fail(SUBJECT, finding, APPLY);
    }
    match polkit::left_out(config) {
        Some((finding, fix)) => report.warn(SUBJECT, finding, fix),
        None => report.ok(
            SUBJECT,
            format!("it admits {}", config.pcsc_users.join(", ")),
        ),
    }
}

pub fn daemon(host: &Host, config: &Config, readers: &[ReaderConfig], report: &mut Report) {
    const SUBJECT: &str = "daemon";
    let needing = Vec::from_iter(readers.iter().filter(|it| Owner::Daemon.has_link_of(it)));
    if needing.is_empty() {
        return;
    }
    let systemd = Systemd::running(host);
    let is_unserved = |it: &&&ReaderConfig| lacks(Owner::Daemon, config, it);
    let unserved = Vec::from_iter(needing.iter().filter(is_unserved).map(|it| &*it.name));
    if !unserved.is_empty() {
        let fix = match systemd {
            Some(_) => format!("{APPLY}; `journalctl -u ccid-bridge` has its log"),
            None => "start `ccid-bridge serve`, or send it SIGHUP".into(),
        };
        let finding = format!(
            "it is not running, or has not loaded {}",
            unserved.join(", ")
        );
        report.fail(SUBJECT, finding, fix);
    } else if systemd.is_some_and(|systemd| !systemd.is_enabled(SERVICE)) {
        report.warn(
            SUBJECT,
            "it is running, but will not start at the next boot",
            APPLY,
        );
    } else if needing
        .iter()
        .any(|it| !is_unclaimed(Owner::Daemon, config, it))
    {
        report.ok(
            SUBJECT,
            format!("it serves {}", counted(needing.len(), "reader")),
        );
    }
}
