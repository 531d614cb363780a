//! The links of the chain that all readers share.

use super::Report;
use crate::config::applied::{self, Startup};
use crate::config::{Config, ReaderConfig};
use crate::diagnose::listing::how_to_restart_pcscd;
use crate::diagnose::owners::Owners;
use crate::diagnose::status::{Row, State};
use crate::reader::control_socket::Owner;
use crate::system::change::{Change, Interrupts};
use crate::system::systemd::{SERVICE, Systemd};
use crate::system::{Host, apply, conflicts, files, library, pcscd, polkit, reader_conf};
use crate::text::counted;

const APPLY: &str = "run `ccid-bridge apply`";

const CONFIGURATION: &str = "configuration";

/// A file that cannot be read is a finding, and the other checks go on without it.
pub fn load(host: &Host) -> (Startup, Report) {
    let mut report = Report::default();
    let startup = host.running_config().unwrap_or_else(|error| {
        let fix = "make it a text file that everyone can read";
        report.fail(CONFIGURATION, error.to_string(), fix);
        Startup::default()
    });
    (startup, report)
}

/// Passes over what concerns only readers that are not chosen.
pub fn configuration(
    host: &Host,
    startup: &Startup,
    is_chosen: impl Fn(&String) -> bool,
    report: &mut Report,
) {
    const SUBJECT: &str = CONFIGURATION;
    let config = &startup.config;
    for mistake in &startup.mistakes {
        report.fail(SUBJECT, mistake, format!("correct that, then {APPLY}"));
    }
    for problem in &config.problems {
        if problem.reader.as_ref().is_none_or(&is_chosen) {
            let fix = format!("correct that line, then {APPLY}");
            report.fail(SUBJECT, problem.to_string(), fix);
        }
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
    let mut chosen = config.clone();
    chosen.readers.retain(|reader| is_chosen(&reader.name));
    for conflict in conflicts::find(host, &chosen) {
        match conflict.is_fatal {
            true => report.fail(SUBJECT, conflict.what, conflict.fix),
            false => report.warn(SUBJECT, conflict.what, conflict.fix),
        }
    }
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
        (Ok(Some(found)), path) if library::CONTENTS != found => {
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

/// Which readers it lists is part of their verdicts.
pub fn pcscd(host: &Host, report: &mut Report) {
    const SUBJECT: &str = "pcscd";
    let restart = how_to_restart_pcscd(host);
    let may_be_refused = host.pcscd.asks_polkit() && !nix::unistd::geteuid().is_root();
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
        Err(pcsc::Error::SecurityViolation) if !may_be_refused => {
            return report.fail(SUBJECT, "it fails to start", restart);
        }
        Err(pcsc::Error::SecurityViolation) => {
            let fix = polkit::ALLOW_YOURSELF;
            return report.fail(SUBJECT, "it refuses this user", fix);
        }
        Err(error) => return report.fail(SUBJECT, error.to_string(), restart),
    };
    let slots = counted(labels.len(), "slot");
    report.ok(SUBJECT, format!("it is running and lists {slots}"));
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
pub fn swaps(owners: &Owners, report: &mut Report) {
    let mut statuses = owners.all_of(Owner::Driver).into_iter().flatten();
    if let Some(weakness) = statuses.next().and_then(|(_, status)| status.weakness) {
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

pub fn daemon(host: &Host, rows: &[Row], report: &mut Report) {
    const SUBJECT: &str = "daemon";
    let needs_it = |reader: &ReaderConfig| Owner::Daemon.has_link_of(reader);
    let needing: Vec<&Row> = rows
        .iter()
        .filter(|row| row.config.as_ref().is_some_and(needs_it))
        .collect();
    if needing.is_empty() {
        return;
    }
    let systemd = Systemd::running(host);
    let unserved = needing
        .iter()
        .filter(|row| matches!(row.state, State::Stopped(_)));
    let unserved: Vec<&str> = unserved.map(|row| &*row.name).collect();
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
    } else if needing.iter().all(|row| row.status().is_some()) {
        report.ok(
            SUBJECT,
            format!("it serves {}", counted(needing.len(), "reader")),
        );
    }
}
