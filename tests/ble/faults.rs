//! Replies, writes and cards that misbehave.

use ccid_bridge::sim::Fault;
use nix::sys::signal::Signal;
use pcsc::{Disposition, Error, Protocols, ShareMode};

use crate::bluez::{Device, Kind};
use crate::common::*;
use crate::site::*;

profiles! {
    a_doubled_reply_reaches_no_one: chapter_5 unbonded bonded;
    a_reply_from_before_a_reconnection_reaches_no_one: chapter_5 unbonded bonded;
    a_damaged_reply_is_an_error: chapter_5 unbonded;
    a_reply_under_a_wrong_number_is_an_error: chapter_5 unbonded;
    a_link_cut_around_a_command_never_repeats_it: chapter_5 unbonded;
    endless_time_extensions_meet_the_limit: chapter_5 unbonded;
    a_write_reported_as_failed_is_not_repeated: chapter_5 unbonded bonded;
    no_more_of_a_command_is_written_once_its_caller_has_an_error: bonded;
    a_write_that_bluetoothd_held_back_answers_no_later_command: chapter_5 unbonded;
    half_a_command_from_a_killed_daemon_is_never_completed: bonded;
    a_senseless_status_ends_the_link: chapter_5 unbonded;
    a_swap_invalidates_the_old_handle_unasked: chapter_5 unbonded bonded;
    a_swap_during_an_apdu_gives_no_answer: chapter_5 unbonded;
    a_swap_that_the_status_hides_lets_no_apdu_through: chapter_5;
    a_swap_that_the_status_hides_is_not_covered_up_by_a_reset: chapter_5;
    a_status_that_repeats_itself_gives_a_swap_away: chapter_5;
    only_the_configured_serial_number_is_accepted: unbonded;
}

/// Whatever `spoil` does to an APDU, its caller gets an error, the card gets it
/// `times`, and the reader comes back to give the next caller its own reply.
fn assert_fails_safely(site: &Site, client: &Client, times: usize, spoil: impl FnOnce()) {
    let (card, events) = (client.connect(), client.events());
    spoil();
    card.send(&marked(1)).unwrap_err();
    client.await_card_after(events + 2);
    assert_eq!(card.send(&marked(2)), Err(Error::RemovedCard));
    client.connect().assert_echoes(3);
    assert_eq!(
        site.executed(),
        [vec![marked(1); times], vec![marked(3)]].concat()
    );
}

fn assert_faults_fail_safely(kind: Kind, more: &str, faults: &[Fault]) -> Site {
    let (site, client) = Site::with_card_in(device(kind), more);
    for &fault in faults {
        let times = usize::from(fault != Fault::CutBefore);
        assert_fails_safely(&site, &client, times, || {
            site.coupler(|it| it.inject(fault))
        });
    }
    site
}

fn a_doubled_reply_reaches_no_one(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    let card = client.connect();
    for fault in [Fault::Double, Fault::DoubleLate, Fault::Double] {
        site.coupler(|coupler| coupler.inject(fault));
    }
    (0..5).for_each(|mark| card.assert_echoes(mark));
    assert_eq!(site.executed(), (0..5).map(marked).collect::<Vec<_>>());
}

fn a_reply_from_before_a_reconnection_reaches_no_one(kind: Kind) {
    assert_faults_fail_safely(kind, "", &[Fault::Stale]);
}

fn a_damaged_reply_is_an_error(kind: Kind) {
    let faults = [Fault::HugeLength, Fault::BadLength, Fault::HalfFrame];
    let site = assert_faults_fail_safely(kind, "", &faults);
    site.rig
        .await_log("link down: a damaged reply arrived: more than");
}

fn a_reply_under_a_wrong_number_is_an_error(kind: Kind) {
    assert_faults_fail_safely(kind, "", &[Fault::BadSlot, Fault::BadSequence]);
}

fn a_link_cut_around_a_command_never_repeats_it(kind: Kind) {
    let faults = [Fault::CutBefore, Fault::CutDuring, Fault::Restart];
    assert_faults_fail_safely(kind, "", &faults);
}

fn endless_time_extensions_meet_the_limit(kind: Kind) {
    let site = assert_faults_fail_safely(kind, "command_timeout_s = 6\n", &[Fault::Endless]);
    site.rig.await_log("kept one command for over 6 s");
}

fn a_write_reported_as_failed_is_not_repeated(kind: Kind) {
    let (site, client) = Site::with_card_in(device(kind), "heartbeat_s = 0\n");
    assert_fails_safely(&site, &client, 1, || {
        site.device(|it| it.att.spoil_write = true)
    });
    site.rig
        .await_log("WriteValue failed: Operation failed with ATT error: 0x0e");
}

fn no_more_of_a_command_is_written_once_its_caller_has_an_error(kind: Kind) {
    let (site, client) = Site::with_card_in(device(kind), "heartbeat_s = 0\n");
    let (card, events) = (client.connect(), client.events());
    site.device(|device| (device.att.stalled, device.att.writes) = (true, Vec::new()));
    card.send(&[0; 600]).unwrap_err();
    // BlueZ has yet to end the connection, so the first write now goes through.
    site.device(|device| device.att.stalled = false);
    client.await_card_after(events + 2);
    client.connect().assert_echoes(1);
    assert_eq!(site.executed(), [marked(1)]);
    let writes = site.device(|device| device.att.writes.clone());
    assert!(
        writes[0] == 512 && writes[1..].iter().all(|length| *length < 20),
        "{writes:?}"
    );
}

fn a_write_that_bluetoothd_held_back_answers_no_later_command(kind: Kind) {
    let (site, client) = Site::with_card_in(device(kind), "heartbeat_s = 0\n");
    let (card, events) = (client.connect(), client.events());
    site.bluez.with(|world| world.hung = true);
    card.send(&marked(1)).unwrap_err();
    site.bluez.with(|world| world.hung = false);
    client.await_card_after(events + 2);
    client.connect().assert_echoes(2);
    assert_eq!(site.executed(), [marked(1), marked(2)]);
}

fn half_a_command_from_a_killed_daemon_is_never_completed(kind: Kind) {
    let (mut site, client) = Site::with_card(kind);
    let (card, events) = (client.connect(), client.events());
    site.device(|device| (device.att.stalled, device.att.writes) = (true, Vec::new()));
    std::thread::scope(|scope| {
        // All but ten bytes go in the first write, and any command is that long.
        let caller = scope.spawn(|| card.send(&[0; 512]));
        eventually("the first write is made", || {
            site.device(|it| it.att.writes == [512])
        });
        site.rig.daemon().stop(Signal::SIGKILL);
        caller.join().unwrap().unwrap_err();
    });
    site.device(|device| device.att.stalled = false);
    site.rig.start_daemon();
    client.await_card_after(events + 2);
    client.connect().assert_echoes(1);
    assert_eq!(site.executed(), [marked(1)]);
}

fn a_senseless_status_ends_the_link(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    let (card, events) = (client.connect(), client.events());
    site.device(|device| device.peripheral.indicate_status(vec![0x01]));
    site.rig
        .await_log("link down: the coupler's status makes no sense: [01]");
    client.await_card_after(events + 2);
    assert_eq!(card.send(&marked(1)), Err(Error::RemovedCard));
}

/// After a swap and `meanwhile`, only a new handle reaches the new card.
fn assert_swap_is_seen(device: Device, more: &str, meanwhile: impl FnOnce(&mut pcsc::Card)) {
    let (site, client) = Site::with_card_in(device, more);
    let (mut card, events) = (client.connect().into_card(), client.events());
    let uid = site.insert(0);
    meanwhile(&mut card);
    client.await_card_after(events + 2);
    assert_eq!(
        card.transmit(&marked(2), &mut [0; 16]),
        Err(Error::RemovedCard)
    );
    assert_eq!(site.executed(), [[0; 0]; 0]);
    assert_eq!(client.connect().uid(), uid);
    assert_eq!(site.device(|device| device.connects), 1);
}

fn a_swap_invalidates_the_old_handle_unasked(kind: Kind) {
    assert_swap_is_seen(device(kind), "", |_| {});
}

fn a_swap_during_an_apdu_gives_no_answer(kind: Kind) {
    assert_faults_fail_safely(kind, "heartbeat_s = 0\n", &[Fault::Swap]);
}

fn a_swap_that_the_status_hides_lets_no_apdu_through(kind: Kind) {
    assert_swap_is_seen(device(kind), "heartbeat_s = 0\n", |card| {
        card.transmit(&marked(1), &mut [0; 16]).unwrap_err();
    });
}

fn a_swap_that_the_status_hides_is_not_covered_up_by_a_reset(kind: Kind) {
    assert_swap_is_seen(device(kind), "heartbeat_s = 0\n", |card| {
        card.reconnect(ShareMode::Shared, Protocols::ANY, Disposition::ResetCard)
            .unwrap_err();
    });
}

fn a_status_that_repeats_itself_gives_a_swap_away(kind: Kind) {
    let mut device = device(kind);
    device.peripheral.restates = true;
    assert_swap_is_seen(device, "heartbeat_s = 0\n", |_| {});
}

fn only_the_configured_serial_number_is_accepted(kind: Kind) {
    let site = Site::start(device(kind), "serial_number = \"FEDC\"\n");
    site.await_error("serial number is \"0123ABCD\", not the configured \"FEDC\"");
    site.device(|device| {
        device
            .peripheral
            .information
            .insert(0x2A25, b"FEDC".to_vec())
    });
    site.await_up();
}
