//! `Request::Uid`, by which a card's UID is read while an application may be using the card.

use std::time::Duration;

use ccid_bridge::proto::Duplex::{Full, Half};
use ccid_bridge::proto::Framing::{Ascii, Binary, Tcp};
use ccid_bridge::proto::Op;
use ccid_bridge::session::{CardId, Event, Request, RequestError};
use ccid_bridge::sim::card::{Answer, Card};

use crate::world::*;

const FIRST: &str = "01 02 03 04";
const SECOND: &str = "01 02 03 05";
const FIRST_RESPONSE: &str = "01 02 03 04 90 00";
const SECOND_RESPONSE: &str = "01 02 03 05 90 00";

/// A contactless card that answers each APDU with how many it has had since its power-on. A reset
/// or a stray APDU therefore shows in the next response.
#[derive(Debug)]
struct CountingCard {
    uid: Vec<u8>,
    apdus: u8,
}

impl Card for CountingCard {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        self.apdus = 0;
        Some(hex("3B 80 80 01 01").into())
    }

    fn transmit(&mut self, _apdu: &[u8]) -> Answer {
        self.apdus += 1;
        Answer::Now(vec![self.apdus, 0x90, 0x00])
    }
}

fn links() -> [World; 5] {
    [
        World::new(settings(Tcp, Full), 1),
        World::new(settings(Binary, Full), 1),
        World::new(settings(Binary, Half), 1),
        World::new(settings(Ascii, Full), 1),
        World::sealed(settings(Tcp, Full)),
    ]
}

fn insert(world: &mut World, uid: &str) {
    let card = CountingCard {
        uid: hex(uid).into(),
        apdus: 0,
    };
    world.coupler.insert(world.now, 0, Box::new(card));
}

fn start_with_unpowered_card(world: &mut World) -> CardId {
    insert(world, FIRST);
    world.run_until(is_up);
    world.session.card(0).unwrap()
}

#[test]
fn an_unpowered_card_is_powered_for_its_uid() {
    for mut world in links() {
        let card = start_with_unpowered_card(&mut world);
        assert!(!world.session.is_powered(card));
        assert_eq!(world.request(Request::Uid(card)), Ok(hex(FIRST_RESPONSE)));
        assert_eq!(world.session.card(0), Some(card));
        assert_eq!(world.faults(), []);
    }
}

#[test]
fn reading_the_uid_does_not_disturb_an_applications_exchange() {
    for mut world in links() {
        let card = start_with_unpowered_card(&mut world);
        world.request(Request::PowerOn(card)).unwrap();
        world.sent.clear();

        let before = world.submit(Request::Transmit(card, marked(1)));
        let uid = world.submit(Request::Uid(card));
        let after = world.submit(Request::Transmit(card, marked(2)));

        assert_eq!(world.await_response(before), Ok(hex("01 90 00")));
        assert_eq!(world.await_response(uid), Ok(hex(FIRST_RESPONSE)));
        assert_eq!(world.await_response(after), Ok(hex("02 90 00")));
        assert!(!world.sent_ops().contains(&Op::IccPowerOff));
        assert_eq!(world.session.card(0), Some(card));
        assert_eq!(world.faults(), []);
    }
}

#[test]
fn no_moment_of_a_swap_gives_the_next_cards_uid() {
    let mut answered = 0;
    let mut refused = 0;
    for microseconds in (0..3000).step_by(50) {
        for is_powered in [true, false] {
            for mut world in links() {
                let card = start_with_unpowered_card(&mut world);
                // A card can be told from the next one only once it has been powered.
                world.request(Request::PowerOn(card)).unwrap();
                if !is_powered {
                    world.request(Request::PowerOff(card)).unwrap();
                }

                let ticket = world.submit(Request::Uid(card));
                world.run(Duration::from_micros(microseconds));
                insert(&mut world, SECOND);
                world.run(ms(1500));

                let response = world.events.iter().find_map(|(_, event)| match event {
                    Event::Done(done, response) if *done == ticket => Some(response.clone()),
                    _ => None,
                });
                match response.unwrap() {
                    Ok(uid) => {
                        assert_eq!(uid, hex(FIRST_RESPONSE), "a swap after {microseconds} µs");
                        answered += 1;
                    }
                    Err(error) => {
                        assert_eq!(
                            error,
                            RequestError::CardGone,
                            "a swap after {microseconds} µs"
                        );
                        refused += 1;
                    }
                }
                let next = world.session.card(0).unwrap();
                assert_eq!(
                    world.request(Request::Uid(card)),
                    Err(RequestError::CardGone)
                );
                assert_eq!(world.request(Request::Uid(next)), Ok(hex(SECOND_RESPONSE)));
            }
        }
    }
    assert!(
        answered > 0 && refused > 0,
        "the swaps must span the exchange"
    );
}
