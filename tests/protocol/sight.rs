//! No application leaves a coupler blind.

use ccid_bridge::proto::{Blinding, Duplex, Escapes, Op};
use ccid_bridge::session::{CardId, Request, RequestError, Settings};
use ccid_bridge::sim::{Model, Profile};

use crate::world::*;

const MODELS: [Model; 3] = [Model::K663, Model::E663, Model::M519];

fn world(model: Model, escapes: Escapes) -> World {
    let settings = Settings {
        escapes,
        ..settings(model.framing(), Duplex::Full)
    };
    World::with(settings, Profile::of(model, model.framing()))
}

fn start(model: Model, escapes: Escapes) -> (World, CardId) {
    world(model, escapes).start_with_card()
}

fn is_blind(world: &mut World) -> bool {
    let panel = world.coupler.panel();
    panel.field_off || panel.tracking_suspended || !panel.stopped_slots.is_empty()
}

fn as_administrator(world: &mut World, escape: &str) {
    let request = Request::Commission {
        slot: 0,
        op: Op::Escape,
        data: hex(escape),
    };
    world.request(request).unwrap();
}

#[test]
fn what_an_application_leaves_off_is_back_after_10_s() {
    for model in MODELS {
        for (command, blinding) in [
            ("FF FB 01 00", Blinding::TrackingSuspended),
            ("FF FB 10 00", Blinding::FieldOff),
        ] {
            for is_escape in [false, true] {
                let (mut world, card) = start(model, Escapes::Safe);
                // The card may be gone before the answer, once the field is off.
                let _ = match is_escape {
                    true => world.escape(command),
                    false => world.request(Request::Transmit(card, hex(command))),
                };
                world.run(ms(9900));
                assert!(is_blind(&mut world), "{model:?} {command}");
                assert_eq!(world.session.blinded(), [(0, blinding)]);
                world.run(ms(200));
                assert!(!is_blind(&mut world), "{model:?} {command}");
                assert_eq!(world.session.blinded(), []);
                assert!(world.session.card(0).is_some());
                assert_eq!(world.faults(), []);
            }
        }
    }
}

#[test]
fn tracking_stays_suspended_while_the_card_is_in_use() {
    for escapes in [Escapes::Safe, Escapes::None] {
        let (mut world, card) = start(Model::K663, escapes);
        let suspend = Request::Transmit(card, hex("FF FB 01 00"));
        world.request(suspend).unwrap();
        for mark in 0..5 {
            world.run(ms(9000));
            assert!(is_blind(&mut world));
            world
                .request(Request::Transmit(card, marked(mark)))
                .unwrap();
        }
        world.run(ms(10_100));
        assert!(!is_blind(&mut world));
    }
}

#[test]
fn an_application_that_tidies_up_costs_no_exchange() {
    let (mut world, card) = start(Model::K663, Escapes::Safe);
    for apdu in ["FF FB 01 00", "FF FB 00 00"] {
        world.request(Request::Transmit(card, hex(apdu))).unwrap();
    }
    world.run(ms(30_000));
    assert_eq!(world.sent_escapes().len(), 0);
}

#[test]
fn a_springcore_coupler_gets_its_tracking_back_after_its_field() {
    let (mut world, _) = start(Model::M519, Escapes::Safe);
    world.escape("FF FB 10 00").unwrap();
    world.escape("FF FB 10 01").unwrap();
    assert_eq!(world.session.blinded(), [(0, Blinding::TrackingSuspended)]);
    world.run(ms(10_100));
    assert!(!is_blind(&mut world));
}

#[test]
fn a_command_that_the_coupler_refuses_blinds_nothing() {
    let (mut world, _) = start(Model::K663, Escapes::Safe);
    assert_eq!(world.escape("FF FB 20 05"), Ok(hex("6B 00")));
    assert_eq!(world.session.blinded(), []);
}

#[test]
fn a_new_owner_undoes_what_the_last_one_left() {
    for model in MODELS {
        let (mut world, _) = start(model, Escapes::Safe);
        world.escape("FF FB 10 00").unwrap();
        world.restart_host();
        world.run_until(is_up);
        assert!(!is_blind(&mut world), "{model:?}");
    }
}

#[test]
fn what_is_switched_off_on_purpose_stays_so_until_the_next_link() {
    for escapes in Escapes::ALL {
        for (escape, blinding) in [
            ("FF FB 10 00", Blinding::FieldOff),
            ("FF FB DE AD", Blinding::SlotStopped),
        ] {
            let (mut world, _) = start(Model::E663, escapes);
            match escapes {
                Escapes::All => drop(world.escape(escape).unwrap()),
                Escapes::Safe | Escapes::None => as_administrator(&mut world, escape),
            }
            world.run(ms(60_000));
            assert!(is_blind(&mut world));
            assert_eq!(world.session.blinded(), [(0, blinding)]);
            world.session.link_failed(world.now, lost());
            world.run_until(is_up);
            assert!(!is_blind(&mut world), "{escapes:?} {escape}");
            assert_eq!(world.session.blinded(), []);
        }
    }
}

#[test]
fn a_coupler_that_hangs_up_on_these_escapes_still_comes_up_and_is_still_guarded() {
    let mut world = world(Model::E663, Escapes::Safe);
    world.coupler.insert_new(world.now, 0);
    for _ in 0..2 {
        world.sent.clear();
        world.run_until_escape("58 0E B2");
        world.session.link_failed(world.now, lost());
    }
    world.sent.clear();
    world.run_until(is_up);
    assert_eq!(world.sent_escapes().len(), 0);

    // Its class is not known now, so any class may be its own.
    let card = world.session.card(0).unwrap();
    world.request(Request::PowerOn(card)).unwrap();
    let write = Request::Transmit(card, hex("FE F0 00 00 03 0D 8F 00"));
    assert_eq!(world.request(write), Err(RequestError::Forbidden));
    let for_the_card = Request::Transmit(card, hex("90 F0 00 00 00"));
    assert!(world.request(for_the_card).is_ok());
}
