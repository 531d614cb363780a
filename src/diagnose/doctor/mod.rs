//! Walks from the library to each coupler, and changes nothing.

mod bluetooth;
mod exposure;
mod outage;
mod reader;
mod report;
mod speed;
mod system;

use std::time::{Duration, Instant};

use anyhow::Result;

pub use report::{Finding, Level, Report};

use super::owners::Owners;
use super::status::{self, Row};
use super::{parallel, verdict};
use crate::config::{Config, ReaderConfig};
use crate::reader::LinkState;
use crate::reader::control_socket::Owner;
use crate::system::Host;
use crate::system::holders::Holders;
use crate::system::reader_conf::all_readers;

/// For a pcscd that has only just been started, or a daemon just reloaded.
const SETTLE_LIMIT: Duration = Duration::from_secs(3);
const SETTLE_STEP: Duration = Duration::from_millis(100);

/// Examines the named readers, or all, and what they share.
///
/// `show` gets the findings of each check as soon as it ends. The result has them all, in an order
/// that does not depend on timing.
pub fn examine(host: &Host, names: &[String], show: impl Fn(&Report) + Sync) -> Result<Report> {
    let mut all = Report::default();
    let (startup, loading) = system::load(host);
    let config = &startup.config;
    let every_reader = all_readers(host, config);
    let chosen = status::choose(config, &every_reader, names)?;
    let mut readers = every_reader.clone();
    readers.retain(|reader| chosen.contains(&reader.name));
    let is_chosen = |name: &String| names.is_empty() || chosen.contains(name);

    let mut check = |run: &dyn Fn(&mut Report)| {
        let mut report = Report::default();
        run(&mut report);
        show(&report);
        all.0.append(&mut report.0);
    };
    check(&|report| report.0.clone_from(&loading.0));
    check(&|report| system::configuration(host, &startup, is_chosen, report));
    check(&|report| system::library(host, report));
    check(&|report| system::reader_conf(host, config, &every_reader, report));
    check(&|report| system::pcscd(host, report));

    // Side by side, so that an owner that hangs is waited for once.
    let (owners, mut waiting) = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| status::waiting(host, &startup));
        (
            settled_owners(config, &readers),
            waiting.join().unwrap_or_default(),
        )
    });
    waiting.retain(|change| change.reader.as_ref().is_none_or(is_chosen));
    let rows = status::rows(host, config, &readers, &owners);
    check(&|report| system::swaps(&owners, report));
    check(&|report| system::polkit(host, config, report));
    check(&|report| system::daemon(host, &rows, report));
    check(&|report| system::waiting(config, &waiting, report));

    let holders = Holders::default();
    let mut reports = Vec::new();
    for row in &rows {
        let report = reader::judge(row, &holders);
        show(&report);
        reports.push(report);
    }
    // These checks talk to couplers, and one that is dead takes seconds to give up on.
    let probes = parallel::map(&rows, |row: &Row| {
        let report = reader::probe(host, config, row, &holders);
        show(&report);
        report
    });
    for (judged, probed) in reports.into_iter().zip(probes) {
        all.0.extend(judged.0);
        all.0.extend(probed.0);
    }
    Ok(all)
}

fn settled_owners(config: &Config, readers: &[ReaderConfig]) -> Owners {
    let give_up = Instant::now() + SETTLE_LIMIT;
    let mut owners = Owners::ask(config);
    while readers.iter().any(|reader| is_settling(&owners, reader)) && Instant::now() < give_up {
        std::thread::sleep(SETTLE_STEP);
        owners.ask_again(config);
    }
    owners
}

fn is_settling(owners: &Owners, reader: &ReaderConfig) -> bool {
    let Some((_, Ok(status))) = owners.of_link(reader) else {
        return false;
    };
    let in_pcscd = owners.status(Owner::Driver, reader).ok().flatten();
    let is_attaching = in_pcscd.is_some_and(|status| status.link != LinkState::Up);
    let is_untried = |slot: &u8| verdict::is_untried(status, *slot);
    match status.link {
        LinkState::Connecting => true,
        LinkState::Up => is_attaching || reader.required_slots.iter().any(is_untried),
        LinkState::Down => false,
    }
}
