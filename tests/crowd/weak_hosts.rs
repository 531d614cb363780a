//! Hosts that hide something of pcscd's threads from the driver.

use std::process::Command;
use std::time::Duration;

use pcsc::ffi;

use crate::common::*;
use crate::crowd::card::clients_apdus;
use crate::queues::{ANY, SHARED, Stage, WAYS};

fn doctors_report() -> String {
    text(&program(&["doctor"]).output().unwrap().stdout)
}

/// The driver has noticed by the first APDU, and says so once, and in `doctor`.
fn noticed(host: &str, words: &str) -> Stage {
    let stage = Stage::new(Setup::in_pcscd(Link::tcp()), host);
    stage.swap(true);
    stage.client.connect().assert_echoes(1);
    clients_apdus(&stage.coupler);
    stage.rig.await_log(words);
    stage.swap(true);
    stage.client.connect().assert_echoes(2);
    clients_apdus(&stage.coupler);
    assert_eq!(stage.rig.log().matches(words).count(), 1);
    assert_eq!(doctors_report().matches(words).count(), 1);
    stage
}

#[test]
fn a_sound_host_is_not_called_weak() {
    isolated(|| {
        let (_coupler, rig, client) = Setup::in_pcscd(Link::binary()).with_card();
        client.connect().assert_echoes(1);
        assert!(!rig.log().contains("after a swap"));
        let report = doctors_report();
        assert!(report.contains("the link is up") && !report.contains("after a swap"));
    });
}

#[test]
fn an_empty_apdu_does_not_make_it_so() {
    isolated(|| {
        let stage = Stage::new(Setup::in_pcscd(Link::tcp()), "sound");
        stage.swap(true);
        let application = stage.connect(SHARED, ANY);
        for _ in 0..2 {
            assert_eq!(application.transmit(&[]), Err(ffi::SCARD_E_NOT_TRANSACTED));
        }
        assert_eq!(application.transmit(&marked(1)), Ok(echo_of(1)));
        assert!(!stage.rig.log().contains("after a swap"));
        assert!(!doctors_report().contains("after a swap"));
    });
}

/// Holds an APDU up through `swap`, and then for longer than any queue for the lock would last.
fn assert_a_long_held_apdu_reaches_no_card(stage: &Stage, swap: impl FnOnce()) {
    let old = stage.connect(SHARED, ANY);
    let result = stage.holding(
        "Send Protocol",
        || old.transmit(&marked(1)),
        || {
            swap();
            std::thread::sleep(Duration::from_millis(400));
        },
    );
    assert_eq!(result, Err(ffi::SCARD_E_NOT_TRANSACTED));
    assert_eq!(clients_apdus(&stage.coupler), []);
}

/// Sets pcscd's soft limit. Only its own user needs no capability for that.
fn limit_descriptors(stage: &Stage, limit: u32) {
    use std::os::unix::{fs::MetadataExt, process::CommandExt};
    let pid = stage.rig.pcscd.as_ref().unwrap().pid();
    let owner = std::fs::metadata(format!("/proc/{pid}")).unwrap();
    let mut prlimit = Command::new("prlimit");
    prlimit.args([format!("--pid={pid}"), format!("--nofile={limit}:")]);
    run(prlimit.uid(owner.uid()).gid(owner.gid()));
}

#[test]
fn a_pcscd_that_is_out_of_descriptors_hands_no_apdu_to_the_next_card_and_recovers() {
    isolated(|| {
        let stage = Stage::new(Setup::in_pcscd(Link::tcp()), "sound");
        stage.swap(true);
        for ends_first in [false, true] {
            assert_a_long_held_apdu_reaches_no_card(&stage, || {
                // poll() takes no more descriptors than this limit.
                limit_descriptors(&stage, 3);
                stage.swap(true);
                if ends_first {
                    limit_descriptors(&stage, 1024);
                }
            });
            limit_descriptors(&stage, 1024);
        }
        // A RAW client makes no call before its first APDU, so only a census can clear it.
        eventually("a new client's first APDU passes", || {
            let application = stage.connect(SHARED, ffi::SCARD_PROTOCOL_RAW);
            application.transmit(&marked(2)) == Ok(echo_of(2))
        });
        let words = "run out of file descriptors";
        assert_eq!(stage.rig.log().matches(words).count(), 1);
        assert_eq!(doctors_report().matches(words).count(), 1);
    });
}

#[test]
fn without_proc_no_apdu_reaches_the_wrong_card() {
    isolated(|| {
        let stage = noticed("no-proc", "cannot see its own threads");
        assert_a_long_held_apdu_reaches_no_card(&stage, || _ = stage.swap(true));
    });
}

#[test]
fn without_the_counter_no_apdu_reaches_the_wrong_card() {
    isolated(|| {
        let stage = noticed("no-counter", "does not count each thread's reads");
        stage.assert_held_apdus_reach_no_card();
        crate::assert_no_fault(&stage.coupler, true);
    });
}

#[test]
fn nor_does_one_in_a_pcscd_that_reads_its_sockets_in_another_way() {
    isolated(|| {
        let stage = noticed("recv", "reads its clients' sockets in an unknown way");
        stage.assert_held_apdus_reach_no_card();
    });
}

#[test]
fn without_proc_every_kind_of_client_gets_through_by_its_second_try() {
    isolated(|| {
        let stage = noticed("no-proc", "cannot see its own threads");
        for (share, protocols, speaks_t1) in WAYS {
            stage.swap(speaks_t1);
            let application = stage.connect(share, protocols);
            let reply = application.transmit(&marked(1)).or_else(|code| {
                assert_eq!(
                    (code, clients_apdus(&stage.coupler)),
                    (ffi::SCARD_E_NOT_TRANSACTED, vec![])
                );
                application.transmit(&marked(1))
            });
            assert_eq!(
                (reply, clients_apdus(&stage.coupler).len()),
                (Ok(echo_of(1)), 1)
            );
        }
        // "No card" could hide the next one here.
        stage.swap(true);
        let card = stage.client.connect();
        stage.coupler.order("fault swap");
        assert_eq!(card.send(&marked(1)), Err(pcsc::Error::NotTransacted));
    });
}
