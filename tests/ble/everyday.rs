//! What applications do when nothing goes wrong. The MTU is 23 unless a test says otherwise.

use std::time::Duration;

use ccid_bridge::proto::EXTENDED_DATA_MAX;
use nix::sys::signal::Signal;
use pcsc::{Disposition, Error, Protocols, ShareMode};

use crate::bluez::{Device, Kind};
use crate::common::*;
use crate::site::*;

profiles! {
    one_long_write_or_read_may_outlast_the_reply_timeout: chapter_5 unbonded;
    an_indicated_battery_level_shows_without_heartbeats: unbonded;
    a_status_that_can_only_indicate_is_enough: chapter_5 unbonded;
    such_a_status_tells_of_more_slots_when_a_card_comes: unbonded;
    a_tap_is_seen_from_arrival_to_removal: chapter_5 swapped unbonded bonded;
    every_short_apdu_length_passes_both_ways_at_any_mtu: chapter_5 unbonded bonded;
    extended_apdus_go_in_writes_of_512_bytes: bonded;
    an_apdu_too_long_is_refused_unsent: chapter_5;
    a_transfer_may_outlast_the_reply_timeout_while_it_makes_progress: unbonded;
    time_extensions_keep_a_slow_apdu_alive: chapter_5 unbonded;
    six_slots_keep_their_cards_apart: chapter_5 bonded;
    a_reset_or_a_heartbeat_is_no_card_event: chapter_5 unbonded;
    a_lost_indication_is_made_up_for: chapter_5 unbonded;
    repeated_insertion_notices_are_one_insertion: chapter_5 unbonded;
    the_status_shows_identity_and_battery: chapter_5 unbonded bonded;
    a_coupler_works_where_bluez_keeps_the_standard_services: chapter_5 unbonded;
    text_from_the_coupler_stays_text: unbonded;
    the_adapter_that_holds_the_bond_is_used: bonded;
    stopping_the_daemon_powers_the_card_down_and_disconnects: chapter_5 swapped unbonded;
    stopping_the_daemon_cancels_a_pending_connect: bonded;
    a_reload_disconnects_only_the_reader_that_it_removes: bonded;
}

fn a_tap_is_seen_from_arrival_to_removal(kind: Kind) {
    let mut device = device(kind);
    // The characteristics decide, not the service.
    device.uuids.clear();
    let site = Site::start(device, "");
    let client = site.client();
    site.await_up();
    for _ in 0..3 {
        let uid = site.insert(0);
        assert_eq!(client.await_card(), hex(ECHO_ATR));
        let card = client.connect();
        assert_eq!(card.uid(), uid);
        site.remove(0);
        client.await_empty();
        assert_eq!(card.send(&marked(1)), Err(Error::RemovedCard));
    }
    assert_eq!(client.events(), 6);
    let stats = site.coupler(|coupler| coupler.stats());
    assert_eq!(
        (stats.starts, stats.violations, stats.collisions),
        (1, 0, 0)
    );
    assert_eq!(
        site.device(|it| (it.pairings_begun, it.peripheral.polls)),
        (0, 0)
    );
    assert!(
        site.bluez
            .with(|world| world.adapters[0].scanners.is_empty())
    );
}

fn assert_echo(card: &Handle, length: usize) {
    let apdu: Vec<u8> = (0..=250).cycle().skip(length % 251).take(length).collect();
    assert!(card.send(&apdu).unwrap() == [&apdu[4..], &[0x90, 0x00]].concat());
}

fn every_short_apdu_length_passes_both_ways_at_any_mtu(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    let card = client.connect();
    (4..=262).for_each(|length| assert_echo(&card, length));
    for mtu in [24, 185, 517] {
        site.device(|device| device.att.mtu = mtu);
        for length in [4, 11, 15, 172, 176, 262] {
            assert_echo(&card, length);
        }
    }
    assert_eq!(card.escape(1, &hex("58 20 01")).unwrap(), b"\0SpringCard");
}

fn extended_apdus_go_in_writes_of_512_bytes(kind: Kind) {
    // The stand-in makes all 3,000 pieces of the longest reply before it sends the first.
    let (site, client) = Site::with_card_in(device(kind), "reply_timeout_ms = 30000\n");
    let card = client.connect();
    for (length, writes) in [(502, &[512][..]), (503, &[512, 1]), (1100, &[512, 512, 86])] {
        site.device(|device| device.att.writes.clear());
        assert_echo(&card, length);
        assert_eq!(site.device(|device| device.att.writes.clone()), writes);
    }
    assert_echo(&card, EXTENDED_DATA_MAX);
}

fn an_apdu_too_long_is_refused_unsent(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    let card = client.connect();
    assert_eq!(card.send(&[0; 263]), Err(Error::NotTransacted));
    card.assert_echoes(1);
    assert_eq!(site.executed(), [marked(1)]);
}

fn a_transfer_may_outlast_the_reply_timeout_while_it_makes_progress(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    // Ten writes of thirty round trips each: at least 6 s.
    site.device(|device| device.att.round_trip = Duration::from_millis(20));
    assert_echo(&client.connect(), 5110);
}

fn time_extensions_keep_a_slow_apdu_alive(kind: Kind) {
    let (_site, client) = Site::with_card(kind);
    // TEST with a delay of 7 s.
    assert_eq!(
        client.connect().send(&hex("FF FD 01 07 00")),
        Ok(hex("00 90 00"))
    );
}

fn six_slots_keep_their_cards_apart(kind: Kind) {
    let mut site = Site::prepare(Device::with_slots(&address(0), kind, 6), "");
    site.rig.start_daemon();
    site.await_up();
    site.rig.start_pcscd();
    assert_eq!((site.status().slots.len(), reader_names().len()), (6, 6));
    let uids: Vec<String> = (0..6).map(|slot| site.insert(slot)).collect();
    let cards: Vec<Handle> = (0..6)
        .map(|slot| Client::new("reader", slot))
        .map(|client| (client.await_card(), client.connect()).1)
        .collect();
    std::thread::scope(|scope| {
        for (card, uid) in cards.iter().zip(&uids) {
            scope.spawn(move || (0..20).for_each(|_| assert_eq!(card.uid(), *uid)));
        }
    });
    site.remove(4);
    cards[4].assert_removed();
    assert_eq!([cards[3].uid(), cards[5].uid()], [&*uids[3], &*uids[5]]);
    assert_eq!(site.coupler(|coupler| coupler.stats().collisions), 0);
}

fn await_heartbeats(site: &Site) {
    for level in [3, 2, 1] {
        site.device(|device| device.peripheral.battery = Some(level));
        eventually("a heartbeat reads the battery", || {
            site.status().battery == Some(level)
        });
    }
}

fn a_reset_or_a_heartbeat_is_no_card_event(kind: Kind) {
    let (site, client) = Site::with_card_in(device(kind), "heartbeat_s = 1\n");
    let (events, mut card) = (client.events(), client.connect().into_card());
    for disposition in [Disposition::ResetCard, Disposition::UnpowerCard] {
        card.reconnect(ShareMode::Shared, Protocols::ANY, disposition)
            .unwrap();
        await_heartbeats(&site);
        assert_eq!(card.transmit(&marked(1), &mut [0; 16]).unwrap(), echo_of(1));
    }
    assert_eq!(client.events(), events);
}

fn repeated_insertion_notices_are_one_insertion(kind: Kind) {
    let mut device = device(kind);
    device.peripheral.restates = true;
    let site = Site::start(device, "heartbeat_s = 1\n");
    site.await_up();
    // A card that cannot be powered is announced every second.
    site.coupler(|coupler| {
        let mute = ccid_bridge::sim::card::Kind::Mute.make(vec![1, 2, 3, 4]);
        coupler.insert(std::time::Instant::now(), 0, mute);
    });
    let client = site.client();
    client.await_card();
    let events = client.events();
    await_heartbeats(&site);
    await_heartbeats(&site);
    assert_eq!(client.events(), events);
}

fn the_status_shows_identity_and_battery(kind: Kind) {
    let site = Site::start(device(kind), "heartbeat_s = 1\n");
    site.await_up();
    let status = site.status();
    assert_eq!(status.tamper, None);
    let identity = status.identity.unwrap();
    assert_eq!(
        identity.to_string(),
        "SpringCard A model whose name needs a long read 1.49, serial number 0123ABCD"
    );
    assert_eq!(
        (identity.device.vendor_id, identity.device.product_id),
        (0x1C34, 0xABD0)
    );
    assert_eq!(status.battery, Some(87));
    await_heartbeats(&site);
    site.device(|device| device.in_range = false);
    site.await_error("in range");
    assert_eq!(site.status().battery, None);
}

fn a_coupler_works_where_bluez_keeps_the_standard_services(kind: Kind) {
    let mut device = device(kind);
    device.claims_services = true;
    let (site, client) = Site::with_card_in(device, "heartbeat_s = 1\n");
    client.connect().assert_echoes(1);
    let identity = site.status().identity.unwrap();
    assert_eq!(
        (&*identity.product, &*identity.serial_number),
        ("Coupler 1A2B3C", &*address(0).replace(':', ""))
    );
    site.device(|device| device.peripheral.battery = Some(12));
    eventually("BlueZ's own reading shows", || {
        site.status().battery == Some(12)
    });
    // With nothing to read, heartbeats must still cross the radio link.
    site.remove(0);
    client.await_empty();
    site.device(|device| device.att.stalled = true);
    site.rig.await_log("link down: the coupler does not answer");
}

fn text_from_the_coupler_stays_text(kind: Kind) {
    let mut device = device(kind);
    let model = b"A\x1b[2J\nB%s\xFF\0padding".to_vec();
    device.peripheral.information.insert(0x2A24, model);
    device
        .peripheral
        .information
        .insert(0x2A28, b"no version".to_vec());
    device.peripheral.battery = None;
    let site = Site::start(device, "");
    site.rig
        .await_log("link up: SpringCard A\\u{1b}[2J\\nB%s\u{fffd} 1.49,");
    assert_eq!(site.status().battery, None);
}

fn the_adapter_that_holds_the_bond_is_used(kind: Kind) {
    let mut bonded = device(kind);
    bonded.adapter = 1;
    let mut site = Site::prepare(bonded, "");
    site.bluez.with(|world| {
        world.adapters.resize_with(3, Default::default);
        for adapter in [0, 2] {
            let mut seen = device(kind);
            seen.forget();
            (seen.known, seen.adapter) = (true, adapter);
            world.devices.push(seen);
        }
    });
    site.rig.start_daemon();
    site.await_up();
    assert!(site.device(|device| device.is_connected()));
}

fn stopping_the_daemon_powers_the_card_down_and_disconnects(kind: Kind) {
    let (mut site, client) = Site::with_card(kind);
    let card = client.connect();
    card.assert_echoes(1);
    let before = site.coupler(|coupler| coupler.stats().power_offs);
    assert!(site.rig.daemon().stop(Signal::SIGTERM).success());
    assert_eq!(
        site.coupler(|coupler| coupler.stats().power_offs),
        before + 1
    );
    assert!(!site.device(|it| it.is_connected() || it.peripheral.in_ccid_mode));
    card.assert_removed();
}

fn stopping_the_daemon_cancels_a_pending_connect(kind: Kind) {
    let mut device = device(kind);
    (device.in_range, device.connect_waits) = (false, true);
    let mut site = Site::start(device, "");
    eventually("the daemon connects", || {
        site.device(|device| device.is_connecting())
    });
    assert!(site.rig.daemon().stop(Signal::SIGTERM).success());
    assert!(!site.device(|device| device.is_connecting()));
}

fn a_reload_disconnects_only_the_reader_that_it_removes(kind: Kind) {
    let other = &address(1);
    let (mut site, client) = Site::with_card_in(device(kind), &table("other", other));
    let card = client.connect();
    site.bluez
        .with(|world| world.devices.push(Device::new(other, kind)));
    site.rig.await_log("other: link up");
    site.rig.configure(&table("reader", &address(0)));
    site.rig.daemon().signal(Signal::SIGHUP);
    site.rig.await_log("reloaded the configuration");
    assert!(!site.bluez.with(|world| world.devices[1].is_connected()));
    card.assert_echoes(1);
}

#[test]
fn without_the_daemon_a_bluetooth_reader_is_told_to_use_it() {
    isolated(|| {
        let mut rig = Rig::prepare(&format!(
            "[reader.reader]\ndevice = \"ble://{}\"\n",
            address(0)
        ));
        rig.list(&[
            ("named", "ccid-bridge:reader"),
            ("direct", &format!("ble://{}", address(0))),
        ]);
        rig.start_pcscd();
        rig.await_log("only the daemon speaks Bluetooth; add daemon = true");
        rig.await_log("only the daemon speaks Bluetooth; configure the reader with daemon = true");
    });
}

#[test]
fn the_library_that_pcscd_loads_holds_no_d_bus() {
    let mentions_bluez = |path: &std::path::Path| {
        let mut grep = std::process::Command::new("grep");
        grep.args(["-qaE", "org.bluez|DBUS_SYSTEM_BUS_ADDRESS"])
            .arg(path)
            .status()
            .unwrap()
            .code()
    };
    assert_eq!(mentions_bluez(PROGRAM.as_ref()), Some(0));
    assert_eq!(mentions_bluez(&built_library()), Some(1));
}

fn one_long_write_or_read_may_outlast_the_reply_timeout(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    let card = client.connect();
    site.device(|device| device.att.round_trip = Duration::from_millis(450));
    assert_echo(&card, 260);
}

fn an_indicated_battery_level_shows_without_heartbeats(kind: Kind) {
    let (site, _) = Site::with_card_in(device(kind), "heartbeat_s = 0\n");
    site.device(|device| device.peripheral.indicate_battery(4));
    eventually("the level is new", || site.status().battery == Some(4));
}

fn a_status_that_can_only_indicate_is_enough(kind: Kind) {
    let mut device = device(kind);
    device.peripheral.hides_status = true;
    (device.peripheral.coupler).insert_new(std::time::Instant::now(), 0);
    let site = Site::start(device, "");
    let client = site.client();
    client.await_card();
    let card = client.connect();
    // The first status that it indicates tells of the card that is there, and is no event.
    site.device(|device| device.peripheral.indicate_status(vec![0x01, 0x01]));
    (1..4).for_each(|mark| card.assert_echoes(mark));
    site.remove(0);
    card.assert_removed();
}

fn such_a_status_tells_of_more_slots_when_a_card_comes(kind: Kind) {
    let mut device = Device::with_slots(&address(0), kind, 3);
    device.peripheral.hides_status = true;
    let site = Site::start(device, "");
    site.await_up();
    site.insert(2);
    site.rig.await_log("set slots = 3");
    eventually("all slots are served", || site.status().slots.len() == 3);
}

fn a_lost_indication_is_made_up_for(kind: Kind) {
    let (site, client) = Site::with_card(kind);
    site.coupler(|coupler| {
        coupler
            .quirks
            .set(ccid_bridge::sim::Quirk::NoNotifications, true)
    });
    site.remove(0);
    client.await_empty();
    let uid = site.insert(0);
    client.await_card();
    assert_eq!(
        (client.connect().uid(), site.status().reconnections),
        (uid, 0)
    );
}
