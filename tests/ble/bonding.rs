//! Bonds are the administrator's to make, and other devices are left alone.

use crate::bluez::{Device, Kind};
use crate::common::*;
use crate::site::*;

profiles! {
    a_missing_bond_is_reported_without_connecting: chapter_5 swapped bonded;
    a_bond_found_missing_on_connecting_is_reported_and_not_made: chapter_5 bonded;
    a_pairing_without_a_bond_is_not_enough: chapter_5;
    an_old_bluez_that_knows_only_pairings_works: chapter_5;
    a_bond_that_the_coupler_has_lost_gets_its_own_advice: chapter_5 bonded;
    of_two_profiles_the_bonded_one_is_used: bonded;
    of_two_profiles_the_open_one_does_not_replace_a_lost_bond: unbonded;
    an_open_profile_found_on_connecting_does_not_either: unbonded;
    of_two_profiles_the_open_one_is_used_on_request: unbonded;
    a_coupler_that_hangs_up_at_once_gets_advice: bonded;
    a_coupler_that_hangs_up_before_connect_returns_gets_the_same: bonded;
    the_connection_that_bluez_makes_after_a_hang_up_is_not_cancelled: bonded;
    a_bond_is_not_asked_for_once_the_coupler_needs_none: bonded;
    chapter_5_works_without_a_bond_on_request: chapter_5 swapped;
    that_request_does_not_cover_a_profile_that_is_there_to_be_bonded: bonded;
    a_blocked_coupler_is_reported: bonded;
    a_pairing_under_way_is_not_cancelled: unbonded;
    a_connected_device_that_is_no_coupler_stays_connected: bonded;
}

fn advice() -> String {
    format!(
        "{0} needs a bond; make one with `ccid-bridge pair ble://{0}`",
        address(0)
    )
}

/// Waits for two more attempts to have failed.
fn await_attempts(site: &Site) {
    for _ in 0..2 {
        let before = site.status().last_error_at;
        eventually("it tries again", || site.status().last_error_at != before);
    }
}

/// The advice is given, the coupler is left alone, and following the advice is all it takes.
fn assert_bond_is_awaited(device: Device, connects: u32) {
    let site = Site::start(device, "");
    site.insert(0);
    site.rig.await_log(&advice());
    await_attempts(&site);
    site.await_error(&advice());
    let client = site.client();
    client.await_empty();
    let touched = site.device(|it| (it.connects, it.att.exchanges, it.pairings_begun));
    assert_eq!(touched, (connects, 0, 0));
    site.device(Device::bond);
    client.await_card();
    client.connect().assert_echoes(1);
}

fn a_missing_bond_is_reported_without_connecting(kind: Kind) {
    let mut device = device(kind);
    device.forget();
    assert_bond_is_awaited(device, 0);
}

fn a_bond_found_missing_on_connecting_is_reported_and_not_made(kind: Kind) {
    let mut device = device(kind);
    device.forget();
    device.uuids.clear();
    assert_bond_is_awaited(device, 1);
}

fn a_pairing_without_a_bond_is_not_enough(kind: Kind) {
    let mut device = device(kind);
    device.bonded = false;
    assert_bond_is_awaited(device, 0);
}

fn an_old_bluez_that_knows_only_pairings_works(kind: Kind) {
    let mut device = device(kind);
    device.old_bluez = true;
    let (_site, client) = Site::with_card_in(device, "");
    client.connect().assert_echoes(1);
}

fn a_bond_that_the_coupler_has_lost_gets_its_own_advice(kind: Kind) {
    let mut device = device(kind);
    device.att.keys_lost = true;
    let site = Site::start(device, "");
    site.await_error(&format!(
        "renew it with `ccid-bridge pair ble://{}`",
        address(0)
    ));
    site.device(Device::forget);
    site.await_error(&advice());
    site.device(Device::bond);
    site.await_up();
    assert_eq!(site.device(|device| device.pairings_begun), 0);
}

/// A coupler that lists both SpringCore profiles, of which only `kind` answers.
fn with_both_profiles(kind: Kind) -> Device {
    let other = if kind.needs_bond {
        Kind::unbonded()
    } else {
        Kind::bonded()
    };
    let mut device = device(kind);
    device.uuids.push(other.service.to_lowercase());
    device.peripheral.also_lists = Some(other);
    device
}

fn of_two_profiles_the_bonded_one_is_used(kind: Kind) {
    let (_site, client) = Site::with_card_in(with_both_profiles(kind), "");
    client.connect().assert_echoes(1);
}

fn of_two_profiles_the_open_one_does_not_replace_a_lost_bond(kind: Kind) {
    let site = Site::start(with_both_profiles(kind), "");
    site.await_error(&advice());
    await_attempts(&site);
    let touched = site.device(|device| (device.connects, device.att.exchanges));
    assert_eq!(touched, (0, 0));
}

fn an_open_profile_found_on_connecting_does_not_either(kind: Kind) {
    let mut device = with_both_profiles(kind);
    device.uuids = vec![kind.service.to_lowercase()];
    let site = Site::start(device, "");
    site.await_error(&advice());
    await_attempts(&site);
    assert_eq!(site.device(|device| device.att.exchanges), 0);
}

fn of_two_profiles_the_open_one_is_used_on_request(kind: Kind) {
    let (_site, client) = Site::with_card_in(with_both_profiles(kind), "require_bond = false\n");
    client.connect().assert_echoes(1);
}

fn a_coupler_that_hangs_up_at_once_gets_advice(kind: Kind) {
    let mut device = device(kind);
    device.hangs_up = true;
    let site = Site::start(device, "");
    site.await_error("if it has lost its bond, renew that with `ccid-bridge pair");
    site.device(|device| device.hangs_up = false);
    site.await_up();
}

fn a_coupler_that_hangs_up_before_connect_returns_gets_the_same(kind: Kind) {
    let mut device = device(kind);
    device.hangs_up_early = Some("le-connection-abort-by-local");
    let site = Site::start(device, "");
    site.await_error("if it has lost its bond");
    // Debian 13's BlueZ has a second word for it.
    let before = site.device(|device| {
        device.hangs_up_early = Some("br-connection-canceled");
        device.connects
    });
    eventually("it has met that", || {
        site.device(|device| device.connects) >= before + 2
    });
    assert!(!site.rig.log().contains("range"));
}

fn the_connection_that_bluez_makes_after_a_hang_up_is_not_cancelled(kind: Kind) {
    let mut device = device(kind);
    device.hangs_up_early = Some("le-connection-abort-by-local");
    let site = Site::start(device, "");
    await_attempts(&site);
    site.device(|device| device.hangs_up_early = None);
    site.await_up();
    assert_eq!(site.device(|device| device.second_tries_cancelled), 0);
}

fn a_bond_is_not_asked_for_once_the_coupler_needs_none(kind: Kind) {
    let mut device = device(kind);
    device.forget();
    let site = Site::start(device, "");
    site.await_error(&advice());
    site.device(|device| {
        device.uuids = vec![Kind::unbonded().service.to_lowercase()];
        device.peripheral = crate::site::device(Kind::unbonded()).peripheral;
    });
    await_attempts(&site);
    site.await_up();
}

fn chapter_5_works_without_a_bond_on_request(mut kind: Kind) {
    kind.needs_bond = false;
    let (site, client) = Site::with_card_in(device(kind), "require_bond = false\n");
    client.connect().assert_echoes(1);
    assert_eq!(site.device(|device| device.pairings_begun), 0);
}

fn that_request_does_not_cover_a_profile_that_is_there_to_be_bonded(kind: Kind) {
    let mut device = device(kind);
    device.forget();
    let site = Site::start(device, "require_bond = false\n");
    site.await_error(&advice());
    assert_eq!(site.device(|device| device.connects), 0);
}

fn a_blocked_coupler_is_reported(kind: Kind) {
    let mut device = device(kind);
    device.blocked = true;
    let site = Site::start(device, "");
    site.await_error(&format!("run `bluetoothctl unblock {}`", address(0)));
    site.device(|device| device.blocked = false);
    site.await_up();
}

fn a_pairing_under_way_is_not_cancelled(kind: Kind) {
    let mut device = device(kind);
    device.pairing = true;
    let site = Site::start(device, "");
    site.await_error("another program is connecting");
    await_attempts(&site);
    assert!(site.device(|device| std::mem::take(&mut device.pairing)));
    site.await_up();
}

fn a_connected_device_that_is_no_coupler_stays_connected(kind: Kind) {
    let mut device = device(kind);
    device.peripheral.has_ccid = false;
    device.connect();
    let site = Site::start(device, "");
    site.await_error("has no CCID characteristics; check the address");
    await_attempts(&site);
    assert_eq!(
        site.device(|device| (device.is_connected(), device.disconnects)),
        (true, 0)
    );
}
