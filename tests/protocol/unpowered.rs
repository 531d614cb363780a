//! Swaps and repeated notices while a card is unpowered, or is being reset.

use bytes::Bytes;
use ccid_bridge::proto::Duplex::{Full, Half, Lpcd};
use ccid_bridge::proto::Framing::{Ascii, Binary, Tcp};
use ccid_bridge::proto::{Command, Op};
use ccid_bridge::session::{CardId, Request, RequestError};
use ccid_bridge::sim::card::{Answer, Card};
use ccid_bridge::sim::{self, Model, Profile};

use crate::slots::notify;
use crate::world::*;

const CONTACTLESS: &str = "3B 80 80 01 01";
const OTHER_CONTACTLESS: &str = "3B 81 80 01 80 80";
const CONTACT: &str = "3B 02 14 50";
const OTHER_CONTACT: &str = "3B 02 14 51";

/// A UID that begins with 08 changes at each power-on. A card with no ATR is mute.
#[derive(Debug)]
struct Sample {
    atr: Bytes,
    uid: Vec<u8>,
}

impl Card for Sample {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        if self.uid[0] == 0x08 {
            self.uid[3] += 1;
        }
        (!self.atr.is_empty()).then(|| self.atr.to_vec())
    }

    fn transmit(&mut self, _apdu: &[u8]) -> Answer {
        Answer::Now(vec![0x90, 0x00])
    }
}

fn insert(world: &mut World, atr: &str, uid: &str) {
    let card = Sample {
        atr: hex(atr),
        uid: hex(uid).into(),
    };
    world.coupler.insert(world.now, 0, Box::new(card));
}

/// Returns the powered card, and leaves the records empty.
fn start_with(world: &mut World, atr: &str, uid: &str) -> CardId {
    insert(world, atr, uid);
    world.run_until(is_up);
    let card = world.session.card(0).unwrap();
    world.request(Request::PowerOn(card)).unwrap();
    world.sent.clear();
    card
}

fn notifying_links() -> [World; 5] {
    [
        World::new(settings(Tcp, Full), 1),
        World::new(settings(Binary, Full), 1),
        World::new(settings(Binary, Lpcd), 1),
        World::new(settings(Ascii, Full), 1),
        World::sealed(settings(Tcp, Full)),
    ]
}

fn sent_apdus(world: &World) -> Vec<Bytes> {
    let apdu = |(_, command): &(_, Command)| match command {
        Command::Bulk(bulk) if bulk.op == Op::XfrBlock => Some(bulk.data.clone()),
        _ => None,
    };
    world.sent.iter().filter_map(apdu).collect()
}

#[track_caller]
fn assert_replaced(world: &mut World, card: CardId) {
    assert!(world.session.card(0).is_some_and(|new| new != card));
    let response = world.request(Request::Transmit(card, marked(1)));
    assert_eq!(response, Err(RequestError::CardGone));
    assert_eq!(world.faults(), []);
}

#[test]
fn no_moment_of_a_reset_lets_a_queued_apdu_reach_the_next_card() {
    for microseconds in (0..3000).step_by(50) {
        let polled = World::new(settings(Binary, Half), 1);
        for mut world in notifying_links().into_iter().chain([polled]) {
            let card = start_with(&mut world, CONTACTLESS, "01020304");
            world.submit(Request::PowerOn(card));
            world.submit(Request::Transmit(card, marked(1)));
            world.run(std::time::Duration::from_micros(microseconds));
            insert(&mut world, CONTACTLESS, "01020305");
            world.run(ms(1500));
            for executed in world.coupler.take_journal() {
                let is_wrong = executed.apdu == marked(1) && executed.uid != hex("01020304");
                assert!(!is_wrong, "a swap after {microseconds} µs");
            }
            assert_replaced(&mut world, card);
        }
    }
}

#[test]
fn the_swap_of_an_unpowered_card_is_a_tap_though_nobody_asks_for_power() {
    for (first, atr, uid) in [
        (CONTACTLESS, CONTACTLESS, "01020305"),
        (CONTACTLESS, OTHER_CONTACTLESS, "01020304"),
        (CONTACTLESS, CONTACT, "01020304"),
        (CONTACTLESS, "", "01020304"),
        (CONTACT, OTHER_CONTACT, "01020304"),
    ] {
        for mut world in notifying_links() {
            let card = start_with(&mut world, first, "01020304");
            world.request(Request::PowerOff(card)).unwrap();
            insert(&mut world, atr, uid);
            world.run(ms(400));
            assert_replaced(&mut world, card);
        }
    }
}

#[test]
fn a_repeated_notice_is_no_second_tap_and_costs_one_power_on() {
    for atr in [CONTACTLESS, CONTACT] {
        for mut world in notifying_links() {
            let card = start_with(&mut world, atr, "01020304");
            world.request(Request::PowerOff(card)).unwrap();
            notify(&mut world, "03");
            world.run(ms(60_000));
            assert_eq!(world.session.card(0), Some(card));
            assert_eq!(world.coupler.stats().power_ons, 2);
            assert_eq!(world.request(Request::PowerOn(card)), Ok(hex(atr)));
            let response = world.request(Request::Transmit(card, marked(1)));
            assert_eq!(response, Ok(hex("9000")));
        }
    }
}

#[test]
fn a_notice_that_is_repeated_during_a_reset_does_not_fail_it() {
    for mut world in notifying_links() {
        let card = start_with(&mut world, CONTACTLESS, "01020304");
        let reset = world.submit(Request::PowerOn(card));
        while world.session.is_powered(card) {
            world.run(ms(1) / 20);
        }
        notify(&mut world, "03");
        assert_eq!(world.await_response(reset), Ok(hex(CONTACTLESS)));
        world.run(ms(5000));
        assert_eq!(world.session.card(0), Some(card));
        assert_eq!(world.coupler.stats().power_ons, 2);
    }
}

#[test]
fn a_tap_and_a_reset_take_no_extra_exchange() {
    let mut world = World::new(settings(Tcp, Full), 1);
    // The first reset of a link also reads the class register.
    let first = start_with(&mut world, CONTACTLESS, "01020304");
    world.request(Request::PowerOn(first)).unwrap();
    world.sent.clear();
    insert(&mut world, CONTACTLESS, "01020305");
    world.run(ms(10));
    let card = world.session.card(0).unwrap();
    world.request(Request::PowerOn(card)).unwrap();
    world.request(Request::Transmit(card, marked(1))).unwrap();
    assert_eq!(world.sent_ops(), [Op::IccPowerOn, Op::XfrBlock]);
    world.sent.clear();
    world.request(Request::PowerOn(card)).unwrap();
    // The UID is read in place of the slot's status.
    let reset = [Op::XfrBlock, Op::IccPowerOff, Op::IccPowerOn];
    assert_eq!(world.sent_ops(), reset);
}

#[test]
fn a_contact_card_is_never_asked_for_a_uid() {
    let mut world = World::new(settings(Tcp, Full), 1);
    let card = start_with(&mut world, CONTACT, "01020304");
    world.request(Request::PowerOff(card)).unwrap();
    notify(&mut world, "03");
    world.request(Request::PowerOn(card)).unwrap();
    assert!(sent_apdus(&world).is_empty());
}

#[test]
fn a_random_uid_makes_a_new_card_only_together_with_a_notice() {
    for duplex in [Full, Half] {
        let mut world = World::new(settings(Binary, duplex), 1);
        let card = start_with(&mut world, CONTACTLESS, "08020304");
        assert_eq!(world.request(Request::PowerOn(card)), Ok(hex(CONTACTLESS)));
        world.request(Request::PowerOff(card)).unwrap();
        notify(&mut world, "03");
        world.run(ms(100));
        assert_replaced(&mut world, card);
    }
}

#[test]
fn after_a_notice_a_card_whose_uid_could_not_be_read_is_another() {
    for fails_before in [true, false] {
        let mut world = World::new(settings(Tcp, Full), 1);
        let card = start_with(&mut world, CONTACTLESS, "01020304");
        if fails_before {
            world.coupler.inject(sim::Fault::Mute);
        }
        world.request(Request::PowerOff(card)).unwrap();
        if !fails_before {
            world.coupler.inject(sim::Fault::Mute);
        }
        notify(&mut world, "03");
        world.run(ms(100));
        assert_replaced(&mut world, card);
    }
}

#[test]
fn a_notice_that_noise_has_destroyed_hides_no_swap() {
    let mut world = World::new(settings(Binary, Full), 1);
    let card = start_with(&mut world, CONTACTLESS, "01020304");
    world.request(Request::PowerOff(card)).unwrap();
    world.coupler.quirks.set(sim::Quirk::NoNotifications, true);
    insert(&mut world, CONTACTLESS, "01020305");
    world.hear(&hex("CC 83 50 01 00 00 00 00 00 00 00 00 03 D1"));
    let response = world.request(Request::PowerOn(card));
    assert_eq!(response, Err(RequestError::CardGone));
    assert_replaced(&mut world, card);
}

#[test]
fn a_caller_that_leaves_before_the_comparison_opens_no_way_to_the_next_card() {
    for microseconds in (0..2000).step_by(50) {
        let mut world = World::new(settings(Binary, Half), 1);
        let card = start_with(&mut world, CONTACTLESS, "01020304");
        world.request(Request::PowerOff(card)).unwrap();
        insert(&mut world, CONTACTLESS, "01020305");
        let power_on = world.submit(Request::PowerOn(card));
        world.run(std::time::Duration::from_micros(microseconds));
        world.session.cancel(power_on);
        assert!(world.request(Request::Transmit(card, marked(1))).is_err());
    }
}

#[test]
fn the_uid_is_asked_for_in_the_class_that_a_register_has_moved() {
    let mut world = World::with(settings(Tcp, Full), Profile::of(Model::M519, Tcp));
    world.coupler.panel().registers.insert(0x02BF, vec![0xF8]);
    world.coupler.restart(true);
    let card = start_with(&mut world, CONTACTLESS, "01020304");
    world.events.clear();
    world.request(Request::PowerOff(card)).unwrap();
    insert(&mut world, CONTACTLESS, "01020305");
    world.run(ms(100));
    assert_eq!(sent_apdus(&world), vec![hex("F8 CA 00 00 00"); 2]);
    assert_replaced(&mut world, card);
}
