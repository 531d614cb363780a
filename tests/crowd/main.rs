//! Promise C with many clients at once, through a real pcscd.

#![allow(clippy::unwrap_used)]

mod changes;
mod churn;
mod crowd;
mod gate;
mod queues;
mod unpowered;
mod weak_hosts;

use ccid_bridge_rig::{self as common, machine, site};

use common::*;
use crowd::Crowd;

cases! {
    a_seeded_crowd_finds_no_fault: binary tcp;
}

/// `CROWD_SEED` picks another run.
fn seed() -> u64 {
    std::env::var("CROWD_SEED").map_or(1, |seed| seed.parse().unwrap())
}

fn assert_no_fault(coupler: &Coupler, is_weak: bool) {
    let (seed, swaps) = (seed(), 120);
    let verdict = Crowd {
        seed,
        swaps,
        is_weak,
        resets: true,
    }
    .run(coupler);
    assert_eq!(verdict.faults, [""; 0]);
    assert!(
        verdict.swaps == swaps && verdict.apdus > swaps.into(),
        "{verdict:?}"
    );
}

fn a_seeded_crowd_finds_no_fault(setup: Setup) {
    let coupler = setup.coupler("reader");
    let _rig = Rig::start(&coupler.table());
    assert_no_fault(&coupler, false);
}
