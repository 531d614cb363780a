//! No single event leaves a slot wrong for good.

use ccid_bridge::proto::Duplex::{Full, Half};
use ccid_bridge::proto::Framing::{Ascii, Binary, Tcp};
use ccid_bridge::proto::*;
use ccid_bridge::session::{Event, Fault, Request, RequestError};
use ccid_bridge::sim::card::Kind;
use ccid_bridge::sim::{self, Model, Profile, Quirk};

use crate::world::*;

fn power_on_new_card(world: &mut World, kind: Kind) -> Result<usize, RequestError> {
    world
        .coupler
        .insert(world.now, 0, kind.make(vec![1, 2, 3, 4]));
    world.run_until(is_up);
    let card = world.session.card(0).unwrap();
    world.request(Request::PowerOn(card)).map(|atr| atr.len())
}

#[test]
fn a_failed_power_on_is_tried_again_briefly() {
    for framing in Framing::ALL {
        for quirk in [Quirk::MutePowerOn, Quirk::BusyPowerOn] {
            let mut world = World::new(settings(framing, Full), 1);
            world.coupler.quirks.set(quirk, true);
            assert_eq!(power_on_new_card(&mut world, Kind::Echo), Ok(16));
            assert_eq!(world.coupler.stats().power_ons, 2);
        }
        let mut world = World::new(settings(framing, Full), 1);
        let start = world.now;
        assert!(matches!(
            power_on_new_card(&mut world, Kind::Mute),
            Err(RequestError::Failed(_))
        ));
        assert_eq!(world.coupler.stats().power_ons, 4);
        assert_within(world.now - start, 260, 300);
    }
}

#[test]
fn a_failed_apdu_is_not() {
    let (mut world, card) = World::with_card(settings(Binary, Full), 1);
    world.coupler.inject(sim::Fault::Mute);
    world
        .request(Request::Transmit(card, marked(1)))
        .unwrap_err();
    world.run(ms(2000));
    assert_eq!(world.coupler.stats().apdus, 1);
}

#[test]
fn another_slot_is_served_between_the_tries() {
    let (mut world, card) = World::with_card(settings(Tcp, Full), 2);
    world
        .coupler
        .insert(world.now, 1, Kind::Mute.make(vec![1, 2, 3, 4]));
    world.run(ms(1));
    world.submit(Request::PowerOn(world.session.card(1).unwrap()));
    let start = world.now;
    assert_eq!(
        world.request(Request::Transmit(card, marked(1))),
        Ok(echo_of(1))
    );
    assert_within(world.now - start, 0, 5);
}

#[test]
fn without_notifications_every_slot_is_right_within_ten_seconds_however_busy_the_link() {
    for framing in Framing::ALL {
        // No load, a stream of quick APDUs, and one of APDUs that take 2 s each.
        for load in [None, Some("80 EE 00 00"), Some("FF FD 01 02")] {
            let mut profile = Profile::of(Model::M519, framing);
            profile.identity.capabilities.slots = 16;
            profile.quirks.set(Quirk::NoNotifications, true);
            let (mut world, card) = World::with(settings(framing, Full), profile).start_with_card();
            for present in [true, false, true] {
                for slot in 1..16 {
                    match present {
                        true => drop(world.coupler.insert_new(world.now, slot)),
                        false => world.coupler.remove(world.now, slot),
                    }
                }
                let start = world.now;
                while (1..16).any(|slot| world.session.card(slot).is_some() != present) {
                    match load {
                        Some(apdu) => {
                            drop(world.request(Request::Transmit(card, hex(apdu))).unwrap())
                        }
                        None => world.run(ms(10)),
                    }
                    assert_within(world.now - start, 0, 10_100);
                }
            }
        }
    }
}

#[test]
fn a_swap_that_is_not_announced_ends_the_old_card() {
    for framing in Framing::ALL {
        for resets in [false, true] {
            let (mut world, card) = World::with_card(settings(framing, Full), 1);
            world.coupler.quirks.set(Quirk::NoNotifications, true);
            world.coupler.insert_new(world.now, 0);
            match resets {
                true => assert_eq!(
                    world.request(Request::PowerOn(card)),
                    Err(RequestError::CardGone)
                ),
                false => world.run(ms(5100)),
            }
            assert!(world.session.card(0).is_some_and(|new| new != card));
        }
    }
}

#[test]
fn time_extensions_do_not_keep_a_caller_once_its_card_has_left() {
    for framing in [Binary, Ascii, Tcp] {
        let (mut world, card) = World::with_card(settings(framing, Full), 2);
        world.coupler.inject(sim::Fault::Endless);
        let sent = world.submit(Request::Transmit(card, marked(1)));
        let queued = world.submit(Request::Transmit(card, marked(2)));
        world.run(ms(7300));
        world.coupler.remove(world.now, 0);
        let left = world.now;
        for ticket in [queued, sent] {
            assert_eq!(world.await_response(ticket), Err(RequestError::CardGone));
        }
        assert_within(world.now - left, 0, 1600);
        assert_eq!(world.session.card(0), None);

        world.coupler.insert_new(world.now, 0);
        assert_eq!(world.await_fault().1, Fault::KeptAfterRemoval);
        world.run_until(is_up);
        assert_within(world.now - left, 0, 10_000);
        assert!(world.session.card(0).is_some());
        assert_eq!(world.coupler.stats().apdus, 1);
    }
}

#[test]
fn the_late_reply_for_a_card_that_has_left_reaches_no_one() {
    for (framing, duplex) in [(Binary, Full), (Ascii, Full), (Tcp, Full), (Binary, Half)] {
        let (mut world, old) = World::with_card(settings(framing, duplex), 1);
        let ticket = world.submit(Request::Transmit(old, hex("FF FD 01 03")));
        world.run(ms(100));
        world.coupler.insert_new(world.now, 0);
        assert_eq!(world.await_response(ticket), Err(RequestError::CardGone));
        world.run(ms(20));
        let new = world.session.card(0).unwrap();
        world.request(Request::PowerOn(new)).unwrap();
        assert_eq!(
            world.request(Request::Transmit(new, marked(2))),
            Ok(echo_of(2))
        );
        let results = world
            .events
            .iter()
            .filter(|(_, it)| matches!(it, Event::Done(of, _) if *of == ticket));
        assert_eq!((results.count(), world.faults()), (1, vec![]));
    }
}

#[test]
fn an_apdu_that_may_still_be_on_its_way_fails_only_once_the_link_is_closed() {
    let profile = Profile::of(Model::M519, Binary);
    let (mut world, card) = World::with(settings(Binary, Full), profile).start_with_card();
    world.coupler.frozen = true;
    let ticket = world.submit(Request::Transmit(card, vec![0; 30_000].into()));
    world.hear(&world.frame(&Message::Notify(Notification::new(
        0,
        &[SlotChange {
            present: false,
            changed: true,
        }],
    ))));
    let start = world.now;
    assert_eq!(
        world.await_response(ticket),
        Err(RequestError::LinkLost(Fault::KeptAfterRemoval))
    );
    assert_within(world.now - start, 0, 1500);
}
