//! The findings about one reader: its verdict, and what else deserves a word.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::stat::{major, minor};

use super::{Report, bluetooth, exposure, outage, speed};
use crate::config::{Config, Device, ReaderConfig};
use crate::diagnose::status::Row;
use crate::diagnose::utc_time;
use crate::diagnose::verdict::{self, Verdict};
use crate::reader::{LinkState, Status};
use crate::system::Host;
use crate::system::holders::Holders;
use crate::text::counted;

/// A housing that has been opened and shut again is warned of for this long.
const TAMPER_NEWS: Duration = Duration::from_secs(24 * 3600);

/// Reports what is known without a word to the coupler. Of a link that is down, `probe` reports.
pub fn judge(row: &Row, holders: &Holders) -> Report {
    let mut report = Report::default();
    let Some(reader) = &row.config else {
        return report;
    };
    let name = &reader.name;
    let status = row.status();
    let working = status.filter(|status| status.link == LinkState::Up);
    match (&row.verdict, working) {
        (Verdict::Disabled, _) => {
            report.ok(
                name,
                "it is disabled; `ccid-bridge enable` puts it back in service",
            );
            return report;
        }
        (Verdict::Ready, Some(status)) => {
            let how = if status.sealed { "up and sealed" } else { "up" };
            let identity = status.identity.clone().unwrap_or_default();
            report.ok(name, format!("the link is {how}: {identity}; it is ready"));
        }
        (_, None) if status.is_some() => {}
        (verdict, _) => {
            for reason in verdict.reasons() {
                report.fail_with(
                    name,
                    reason,
                    "look again in a moment; if it lasts, restart pcscd",
                );
            }
            report.blame_on(verdict.cause());
        }
    }
    tamper(row, &mut report);
    exposure::escapes(reader, &mut report);
    if let Some(status) = working {
        slots(reader, status, &mut report);
        speed::remark(reader, status, &mut report);
        bluetooth::remark(reader, status, &mut report);
    }
    if let Device::Serial(port) = &reader.device {
        if working.is_some() {
            outage::report_strangers(reader, holders.of_port(port), true, &mut report);
        }
        latency_timer(name, port, &mut report);
    }
    report
}

/// Reports what only the coupler can tell.
pub fn probe(host: &Host, config: &Config, row: &Row, holders: &Holders) -> Report {
    let mut report = Report::default();
    match (row.status(), &row.verdict) {
        (_, Verdict::Disabled) => {}
        (Some(status), _) if status.link == LinkState::Up => {
            if let (Some(reader), Some(identity)) = (&row.config, &status.identity) {
                exposure::telnet(config, reader, identity, &mut report);
            }
        }
        (status, Verdict::NotReady(_)) => {
            outage::examine(host, config, row, holders, &mut report);
            if status.is_some() {
                report.blame_on(row.verdict.cause());
            }
        }
        // A probe would take the coupler from an owner that may well be using it.
        _ => {}
    }
    report
}

fn tamper(row: &Row, report: &mut Report) {
    const FIX: &str = "inspect the coupler's housing";
    let last = row.history.and_then(|history| history.last_tamper_at);
    let is_news = |at: &u64| {
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        now.as_secs().saturating_sub(*at) < TAMPER_NEWS.as_secs()
    };
    if let Some(switches @ 1..) = row.tamper() {
        report.warn(
            &row.name,
            format!("its tamper switches read {switches:02X}"),
            FIX,
        );
    } else if let Some(at) = last.filter(is_news) {
        report.warn(
            &row.name,
            format!("a tamper switch opened at {}", utc_time(at)),
            FIX,
        );
    }
}

fn slots(reader: &ReaderConfig, status: &Status, report: &mut Report) {
    let name = &reader.name;
    let has = status.slots.len();
    // Fewer than the coupler has is how a machine stays within pcscd's limit.
    if let Some(listed) = reader.slots.filter(|listed| usize::from(*listed) > has) {
        report.warn(
            name,
            format!(
                "slots = {listed}, but the coupler has {}",
                counted(has, "slot")
            ),
            format!("unless that is meant, set slots = {has}, then run `ccid-bridge apply`"),
        );
    }
    // Those that have not been started are part of the verdict.
    for manual in verdict::manual_slots(reader, status).filter(|manual| manual.is_started) {
        report.warn(
            name,
            manual.trouble.finding,
            manual.trouble.fix.unwrap_or_default(),
        );
    }
}

fn latency_timer(name: &str, port: &Path, report: &mut Report) {
    let Ok(number) = fs::metadata(port).map(|port| port.rdev()) else {
        return;
    };
    let file = format!(
        "/sys/dev/char/{}:{}/device/latency_timer",
        major(number),
        minor(number)
    );
    let timer = fs::read_to_string(&file).unwrap_or_default();
    if let Ok(timer @ 2..) = timer.trim().parse::<u32>() {
        report.warn(
            name,
            format!("the FTDI adapter's latency timer holds each reply for up to {timer} ms"),
            format!("run `echo 1 > {file}`; the driver asks for that whenever it opens the port"),
        );
    }
}
