//! Measures the driver through a real pcscd, beside its rivals. It reports and
//! does not judge; docs/development/performance.md has the method and the figures.

#![allow(clippy::unwrap_used)]

mod apdus;
mod changes;
mod field;
mod footprint;
mod readers;
mod recovery;
mod samples;
mod scale;
mod simulate;
mod taps;
mod ticket;
mod vpcd;

use ccid_bridge_rig::{self as common, machine};

use std::path::PathBuf;

use clap::Parser;
use common::{folder_with_pcscd, preferring};

type Measure = fn(&[PathBuf]);

const MEASURES: [(&str, Measure); 16] = [
    ("latency", taps::latency),
    ("ufr", taps::ufr),
    ("taps", taps::short_taps),
    ("gate", taps::busy_gate),
    ("round-trip", apdus::round_trip),
    ("sealed", apdus::sealed),
    ("wire", apdus::wire),
    ("ticket", ticket::at_each_rate),
    ("idle", footprint::idle),
    ("memory", footprint::memory),
    ("slots", scale::sixteen_slots),
    ("readers", readers::in_one_pcscd),
    ("daemon", scale::many_couplers),
    ("changes", changes::in_force),
    ("recovery", recovery::recovery),
    ("simulate", simulate::start),
];

#[derive(Debug, Parser)]
struct Args {
    /// Which measures to take; all if none is named
    #[arg(value_parser = MEASURES.map(|(name, _)| name))]
    only: Vec<String>,
    /// Another driver library for TCP couplers, which is given `127.0.0.1:PORT:`
    #[arg(long, value_name = "LIBRARY", value_parser = |path: &str| std::fs::canonicalize(path))]
    driver: Vec<PathBuf>,
    /// Another pcscd than the system's: a folder that holds it and its own libpcsclite
    #[arg(long, value_name = "FOLDER", value_parser = folder_with_pcscd)]
    pcscd: Option<PathBuf>,
    /// Cargo passes this to every benchmark
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let args = Args::parse();
    common::isolate_program(&args.pcscd.map(preferring).unwrap_or_default());
    for (name, measure) in MEASURES {
        if args.only.is_empty() || args.only.iter().any(|only| only == name) {
            // A thread of its own, since a measure may pin itself to one core.
            std::thread::scope(|scope| drop(scope.spawn(|| measure(&args.driver))));
        }
    }
}
