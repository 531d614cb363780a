//! A reader is changed again and again while clients use it and its neighbours.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use fastrand::Rng;

use crate::common::*;
use crate::crowd::Crowd;
use crate::machine::*;
use crate::site::*;

tests! { on_a_machine:
    neighbours_keep_their_handles_through_200_changes_and_nothing_grows
    a_crowd_notices_no_change_that_needs_no_new_link
    a_crowd_reaches_no_wrong_card_while_the_link_is_replaced
    nor_does_one_without_resets_while_the_duplex_changes_too
}

fn in_place(rng: &mut Rng) -> String {
    match rng.u8(..3) {
        0 => format!("escapes={}", rng.choice(["", "all"]).unwrap()),
        1 => format!("reply_timeout_ms={}", rng.u32(5000..9000)),
        _ => format!("command_timeout_s={}", rng.u32(60..99)),
    }
}

fn new_link(rng: &mut Rng) -> String {
    match rng.u8(..3) {
        0 => format!("duplex={}", rng.choice(["", "half"]).unwrap()),
        _ => new_link_of_the_same_duplex(rng),
    }
}

fn new_link_of_the_same_duplex(rng: &mut Rng) -> String {
    match rng.bool() {
        true => format!("daemon={}", rng.bool()),
        false => format!("baud={}", rng.u32(38_400..99_999)),
    }
}

/// Repeats `again` for as long as `main` runs.
fn beside<T>(mut again: impl FnMut() + Send, main: impl FnOnce() -> T) -> T {
    struct End<'a>(&'a AtomicBool);
    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = AtomicBool::new(false);
    scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                again();
            }
        });
        let _end = End(&is_over);
        main()
    })
}

fn neighbours_keep_their_handles_through_200_changes_and_nothing_grows() {
    let couplers = [
        serial("gate"),
        network("tcp"),
        Setup::in_pcscd(Link::sealed_tcp()).coupler("sealed"),
    ];
    couplers.iter().for_each(|it| _ = it.order("insert"));
    let (site, mut rng) = (
        Site::start(&couplers[0].table()),
        Rng::with_seed(crate::seed()),
    );
    let device = |at: usize| {
        let key = (at == 2).then(key_file).unwrap_or_default();
        format!(
            "framing= device={} key_file={} --force",
            couplers[at].device,
            key.display()
        )
    };
    let pids = MODES.map(|mode| site.owner(mode).pid());
    let mut change = |count| {
        for _ in 0..count {
            let settings = match rng.u8(..10) {
                0..3 => in_place(&mut rng),
                3..6 => new_link(&mut rng),
                6..9 => device(rng.usize(..3)),
                _ => format!("enabled={}", rng.u8(..3) > 0),
            };
            bridge(&format!("set gate {settings}")).exits(0);
            // One in five is killed at some point of its run.
            if rng.u8(..5) == 0 {
                let mut set = program(&["set", "gate", &new_link(&mut rng)]);
                let mut set = set.stdout(std::process::Stdio::null()).spawn().unwrap();
                sleep(Duration::from_millis(rng.u64(..80)));
                set.kill().and_then(|()| set.wait()).unwrap();
                bridge("apply").exits(0);
            }
        }
        bridge(&format!("set gate enabled= daemon=false {}", device(0))).exits(0);
        bridge("apply").exits(0).prints("nothing needed a change");
        assert_reads_a_card(&couplers[0], "gate");
    };
    let files = || pids.map(|pid| count_in_proc(pid, "fd"));
    let memory = || pids.map(|pid| figure_in_proc(pid, "status", "RssAnon"));
    let keep_busy = || {
        site.neighbours
            .iter()
            .for_each(|(_, card)| card.assert_echoes(1));
        sleep(Duration::from_millis(2));
    };
    beside(keep_busy, || {
        change(40);
        let (early_files, early_memory) = (files(), memory());
        change(160);
        eventually("as few files are open as before", || {
            (files().iter().zip(early_files)).all(|(now, before)| *now <= before)
        });
        // In KiB. A link that leaked its buffers would take several times as much.
        for (now, before) in memory().into_iter().zip(early_memory) {
            assert!(now < before + 512, "{before} KiB became {now}");
        }
    });
    site.assert_undisturbed();
}

/// Returns the faults, once the crowd has seen at least 20 changes.
fn crowd_beside(settings: fn(&mut Rng) -> String, is_weak: bool, resets: bool) -> Vec<String> {
    let mut faults = Vec::new();
    for (link, mode) in [
        (Link::binary(), Mode::InPcscd),
        (Link::tcp(), Mode::InDaemon),
    ] {
        let gate = Setup { link, mode }.coupler("gate");
        let (site, mut rng) = (Site::start(&gate.table()), Rng::with_seed(crate::seed()));
        let mut changes = 0;
        for seed in crate::seed().. {
            let change = || {
                bridge(&format!("set gate {}", settings(&mut rng))).exits(0);
                sleep(Duration::from_millis(rng.u64(20..200)));
                changes += 1;
            };
            let verdict = beside(change, || {
                Crowd {
                    seed,
                    swaps: 60,
                    is_weak,
                    resets,
                }
                .run(&gate)
            });
            assert!(verdict.swaps == 60 && verdict.apdus > 0, "{verdict:?}");
            faults.extend(verdict.faults);
            gate.order("remove");
            site.gate.await_empty();
            if changes >= 20 {
                break;
            }
        }
        site.assert_undisturbed();
    }
    faults
}

fn a_crowd_notices_no_change_that_needs_no_new_link() {
    assert_eq!(crowd_beside(in_place, false, true), [""; 0]);
}

fn a_crowd_reaches_no_wrong_card_while_the_link_is_replaced() {
    assert_no_fault_but_outages(new_link_of_the_same_duplex, true);
}

fn nor_does_one_without_resets_while_the_duplex_changes_too() {
    assert_no_fault_but_outages(new_link, false);
}

fn assert_no_fault_but_outages(settings: fn(&mut Rng) -> String, resets: bool) {
    // An outage ends fresh handles too, and powers the card anew.
    let mut faults = crowd_beside(settings, true, resets);
    faults.retain(|it| !it.starts_with("powered twice") && !it.starts_with("unpowered"));
    assert_eq!(faults, [""; 0]);
}
