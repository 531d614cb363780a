//! The tests' seeded crowd, for many more swaps. It fails if it finds a fault.

#![allow(clippy::unwrap_used)]

#[path = "../tests/crowd/crowd/mod.rs"]
mod crowd;

use ccid_bridge_rig as common;

use std::collections::BTreeMap;
use std::path::PathBuf;

use ccid_bridge::pcsc::private::find_pcscd;
use clap::Parser;
use common::*;
use crowd::Crowd;

#[derive(Debug, Parser)]
struct Args {
    /// They are shared between eight readers
    #[arg(long, default_value_t = 20_000)]
    swaps: u32,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Another pcscd than the system's: a folder that holds it and its own libpcsclite
    #[arg(long, value_name = "FOLDER", value_parser = folder_with_pcscd)]
    pcscd: Option<PathBuf>,
    /// Another build of the driver library
    #[arg(long, value_name = "FILE")]
    library: Option<PathBuf>,
    /// Cargo passes this to every benchmark
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let args = Args::parse();
    isolate_program(&args.pcscd.map(preferring).unwrap_or_default());
    let links = [
        Link::binary(),
        Link::ascii(),
        Link::tcp(),
        Link::sealed_tcp(),
    ];
    let setups = [links.map(Setup::in_pcscd), links.map(Setup::in_daemon)].concat();
    let couplers = Vec::from_iter(
        (0..)
            .zip(setups)
            .map(|(index, it)| it.coupler(&format!("r{index}"))),
    );
    let mut rig = Rig::prepare(&String::from_iter(couplers.iter().map(Coupler::table)));
    if let Some(library) = args.library {
        std::fs::write(rig.library(), std::fs::read(library).unwrap()).unwrap();
    }
    rig.start_all();
    let share = args.swaps.div_ceil(couplers.len().try_into().unwrap());
    let verdicts = std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..).zip(&couplers).map(|(index, coupler)| {
            let crowd = Crowd {
                seed: args.seed * 100 + index,
                swaps: share,
                is_weak: false,
                resets: true,
            };
            scope.spawn(move || crowd.run(coupler))
        }));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });
    // Its log would bury the result.
    drop(rig);
    let (mut swaps, mut apdus, mut kinds) = (0, 0, BTreeMap::<&str, Vec<&str>>::new());
    for verdict in &verdicts {
        (swaps, apdus) = (swaps + verdict.swaps, apdus + verdict.apdus);
        for fault in &verdict.faults {
            let (kind, detail) = fault.split_once(": ").unwrap();
            kinds.entry(kind).or_default().push(detail);
        }
    }
    let version = run(std::process::Command::new(find_pcscd().unwrap()).arg("--version"));
    println!(
        "{}: {swaps} swaps, {apdus} APDUs",
        version.lines().next().unwrap()
    );
    for (kind, details) in &kinds {
        println!("{:>6} {kind}, such as: {}", details.len(), details[0]);
    }
    assert!(kinds.is_empty(), "the crowd has found faults");
    println!("no fault");
}
