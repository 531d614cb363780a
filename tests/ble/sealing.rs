//! The AES channel over Bluetooth.

use ccid_bridge::proto::KeyRole;
use ccid_bridge::sim::Fault;

use crate::bluez::Kind;
use crate::common::*;
use crate::site::*;

profiles! {
    long_and_slow_apdus_are_sealed: unbonded bonded;
    a_forged_reply_reaches_no_one_and_the_link_comes_back: unbonded;
    the_chain_survives_the_couplers_sleep: unbonded;
    a_coupler_that_cannot_authenticate_stays_empty: chapter_5 unbonded;
}

fn key_line() -> String {
    format!(
        "key_file = {:?}\nheartbeat_s = 1\n",
        write_public("test.key", KEY)
    )
}

fn sealed(kind: Kind) -> (Site, Client) {
    let mut device = device(kind);
    device.peripheral.coupler.sealing.key = Some((KeyRole::User, key(KEY)));
    Site::with_card_in(device, &key_line())
}

#[track_caller]
fn assert_sealed(site: &Site, authentications: u64) {
    let stats = site.coupler(|coupler| coupler.stats());
    assert_eq!(
        (stats.authentications, stats.clear_commands),
        (authentications, 0)
    );
}

fn long_and_slow_apdus_are_sealed(kind: Kind) {
    let (site, client) = sealed(kind);
    let card = client.connect();
    for length in (4..40).chain([261, 490, 3000]) {
        assert_eq!(card.send(&vec![0x80; length]).unwrap().len(), length - 2);
    }
    assert_eq!(card.send(&hex("FF FD 01 06")), Ok(hex("00 90 00")));
    assert_sealed(&site, 1);
}

fn a_forged_reply_reaches_no_one_and_the_link_comes_back(kind: Kind) {
    let (site, client) = sealed(kind);
    for fault in [
        Fault::Clear,
        Fault::Altered,
        Fault::Replayed,
        Fault::Reordered,
    ] {
        let (card, events) = (client.connect(), client.events());
        site.coupler(|coupler| coupler.inject(fault));
        card.send(&marked(1)).unwrap_err();
        client.await_card_after(events + 2);
    }
    client.connect().assert_echoes(2);
    assert_sealed(&site, 5);
}

/// Meanwhile the translator answers the session's checks, which never reach the coupler.
fn the_chain_survives_the_couplers_sleep(kind: Kind) {
    let (site, client) = sealed(kind);
    site.device(|it| it.peripheral.set_asleep(true));
    client.await_empty();
    let viewer = Background::spawn(
        "trace",
        Background::command(PROGRAM).args(["trace", "reader"]),
    );
    eventually("it is checked twice", || {
        viewer.log().matches("< SlotStatus").count() >= 2
    });
    assert!(site.status().asleep);
    site.device(|it| it.peripheral.set_asleep(false));
    client.await_card();
    client.connect().assert_echoes(1);
    assert_sealed(&site, 1);
}

fn a_coupler_that_cannot_authenticate_stays_empty(kind: Kind) {
    let site = Site::start(device(kind), &key_line());
    site.insert(0);
    site.await_error("the coupler will not authenticate");
    site.client().await_empty();
    assert_eq!(site.coupler(|coupler| coupler.stats().power_ons), 0);
}
