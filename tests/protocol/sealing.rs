//! A reader with a key fails closed, and is sparing with its tries.

use std::time::Duration;

use ccid_bridge::proto::Duplex::{Full, Half, Lpcd};
use ccid_bridge::proto::Framing::{Binary, Tcp};
use ccid_bridge::proto::*;
use ccid_bridge::session::{Event, Fault, KeyTrouble, Request, RequestError, Settings};
use ccid_bridge::sim::{self, Model, Profile, Quirk};

use crate::world::*;

const DAY: Duration = Duration::from_secs(24 * 3600);

fn minutes(count: u64) -> Option<Duration> {
    Some(Duration::from_secs(60 * count))
}

fn proofs(world: &World) -> Vec<bytes::Bytes> {
    world
        .sent_escapes()
        .into_iter()
        .filter(|it| it.starts_with(&[0x00, 0xFF]))
        .collect()
}

#[test]
fn all_that_follows_the_authentication_is_sealed_in_either_role() {
    for (framing, duplex, key_role) in [
        (Binary, Full, KeyRole::User),
        (Binary, Half, KeyRole::Admin),
        (Tcp, Lpcd, KeyRole::User),
    ] {
        let fast_baud = (framing == Binary).then_some(921_600);
        let mut world = World::sealed(Settings {
            key_role,
            fast_baud,
            ..settings(framing, duplex)
        });
        world.coupler.quirks.set(Quirk::NoCcidPart, true);
        world.echo = duplex == Half;
        world.coupler.insert_new(world.now, 5);
        assert_eq!(world.await_identity().capabilities.slots, 6);
        let card = world.session.card(5).unwrap();
        world.request(Request::PowerOn(card)).unwrap();
        assert_eq!(
            world.request(Request::Transmit(card, hex("FF FD 01 09"))),
            Ok(hex("00 90 00"))
        );
        world.run(ms(70_000));
        world.session.close(world.now);
        world.run_until(|event| *event == Event::Closed);
        assert_eq!(
            (world.sent_ops(), world.faults()),
            (vec![Op::Escape; 2], vec![])
        );
        assert_eq!(
            world.sent_escapes()[0],
            [0x00, 0x0A, 0x01, key_role as u8][..]
        );
        assert!(
            world
                .sent
                .iter()
                .all(|(_, command)| *command != Command::GetStatus)
        );
    }
}

#[test]
fn apdus_of_any_length_up_to_the_limit_pass() {
    for framing in [Binary, Tcp] {
        let (mut world, card) = World::sealed(settings(framing, Full)).start_with_card();
        for length in (4..300).chain([65_519]) {
            let reply = world.request(Request::Transmit(card, vec![0x80; length].into()));
            assert_eq!(
                reply.unwrap(),
                [&vec![0x80; length - 4][..], &[0x90, 0x00]].concat()
            );
        }
        let refused = RequestError::Length {
            length: 65_520,
            max: 65_519,
        };
        assert_eq!(
            world.request(Request::Transmit(card, vec![0; 65_520].into())),
            Err(refused)
        );
    }
}

#[test]
fn a_clear_altered_replayed_or_reordered_reply_reaches_no_one_and_the_keys_are_renewed() {
    for framing in [Binary, Tcp] {
        for (fault, cause) in [
            (sim::Fault::Clear, Fault::ClearReply),
            (sim::Fault::Altered, Fault::BadSeal),
            (sim::Fault::Replayed, Fault::BadSeal),
            (sim::Fault::Reordered, Fault::BadSeal),
        ] {
            let mut world = World::sealed(settings(framing, Full));
            world.coupler.insert_new(world.now, 0);
            for fault in [Some(fault), None] {
                world.run_until(is_up);
                let card = world.session.card(0).unwrap();
                world.request(Request::PowerOn(card)).unwrap();
                fault
                    .into_iter()
                    .for_each(|fault| world.coupler.inject(fault));
                let expected = fault.map_or(Ok(echo_of(1)), |_| {
                    Err(RequestError::LinkLost(cause.clone()))
                });
                assert_eq!(world.request(Request::Transmit(card, marked(1))), expected);
            }
            let proofs = proofs(&world);
            assert!(proofs.len() == 2 && proofs[0][..18] != proofs[1][..18]);
        }
    }
}

#[test]
fn a_clear_time_extension_or_slot_status_is_no_better() {
    let command = BulkCommand {
        op: Op::GetSlotStatus,
        tag: Tag::default(),
        data: Default::default(),
    };
    for reply in [
        command.time_extension(),
        command.done(CardStatus::Absent, Default::default()),
    ] {
        let (mut world, _) = World::sealed(settings(Tcp, Full)).start_with_card();
        world.hear(&world.frame(&Message::Bulk(reply)));
        assert_eq!(world.await_fault().1, Fault::ClearReply);
    }
}

#[test]
fn a_forged_notification_brings_no_card_and_is_put_right() {
    let mut world = World::sealed(settings(Tcp, Full));
    world.run_until(is_up);
    world.hear(&hex("83 50 01000000 0000000000 03"));
    let phantom = world.session.card(0).unwrap();
    assert_eq!(
        world.request(Request::PowerOn(phantom)),
        Err(RequestError::CardGone)
    );
    assert_eq!(world.session.card(0), None);
}

#[test]
fn a_forged_removal_ends_the_cards_handles_and_a_forged_alarm_is_believed() {
    let (mut world, card) = World::sealed(settings(Tcp, Full)).start_with_card();
    world.hear(&hex("83 50 01000000 0000000000 02"));
    assert_eq!(
        world.request(Request::Transmit(card, marked(1))),
        Err(RequestError::CardGone)
    );
    world.hear(&hex("83 50 01000000 0000000001 00"));
    world.run_until(|event| *event == Event::Tamper(1));
}

#[test]
fn a_hidden_tap_is_seen_within_5_s_or_with_lpcd_a_minute_for_each_slot() {
    for (duplex, slot) in [Full, Lpcd].into_iter().flat_map(|it| [(it, 0), (it, 5)]) {
        let mut world = World::sealed(settings(Tcp, duplex));
        let slots = u64::from(world.await_identity().capabilities.slots);
        world.run(ms(100));
        world.coupler.quirks.set(Quirk::NoNotifications, true);
        world.coupler.insert_new(world.now, slot);
        world.run(ms(1000));
        assert_eq!(world.session.card(slot), None);
        world.run(ms(if duplex == Full { 4000 } else { slots * 60_000 }));
        assert!(world.session.card(slot).is_some());
    }
}

#[test]
fn a_forged_refusal_costs_the_pause() {
    let mut world = World::sealed(settings(Tcp, Full));
    world.run_until_escape("00 FF");
    world.coupler.frozen = true;
    let Some((_, Command::Bulk(proof))) = world.sent.last() else {
        panic!("no proof was sent");
    };
    let refusal = proof.done(CardStatus::Absent, hex("7B"));
    world.hear(&world.frame(&Message::Bulk(refusal)));
    assert_eq!(
        world.await_fault().1,
        Fault::Key(KeyTrouble::Refused, minutes(10))
    );
}

#[test]
fn a_coupler_that_cannot_authenticate_gets_no_card_command() {
    for (model, trouble, pause, escapes) in [
        (Model::E663, KeyTrouble::Unsupported, None, 0),
        (Model::E518, KeyTrouble::Declined, minutes(10), 1),
    ] {
        let settings = Settings {
            key_file: Some("unused".into()),
            ..settings(Tcp, Full)
        };
        let mut world = World::with(settings, Profile::of(model, Tcp));
        world.coupler.insert_new(world.now, 0);
        assert_eq!(world.await_fault().1, Fault::Key(trouble, pause));
        world.run(ms(60_000));
        assert_eq!(
            (world.session.card(0), world.sent_ops()),
            (None, vec![Op::Escape; escapes])
        );
        assert_eq!(world.escape("58 20 01"), Err(RequestError::LinkDown));
    }
}

#[test]
fn a_refused_key_waits_ever_longer_or_for_a_reload() {
    let mut world = World::sealed(settings(Binary, Full));
    world.key = OTHER_KEY;
    world.run(3 * DAY);
    let pauses =
        [10, 40, 160, 640, 1440, 1440, 1440].map(|it| Fault::Key(KeyTrouble::Refused, minutes(it)));
    assert_eq!(
        (world.faults(), world.coupler.stats().refused_keys),
        (pauses.into(), 7)
    );
    world.key = KEY;
    world.session.retry_key(world.now);
    assert_within(world.run_until(is_up).0, 0, 50);

    world.key = OTHER_KEY;
    world.coupler.restart(false);
    world.run(ms(60_000));
    assert_eq!(
        world.faults().last(),
        Some(&Fault::Key(KeyTrouble::Refused, minutes(10)))
    );
}

#[test]
fn another_session_waits_out_the_pause_and_makes_the_next_one_longer() {
    let refused = |key_role| {
        let mut world = World::sealed(Settings {
            key_role,
            ..settings(Tcp, Full)
        });
        world.key = OTHER_KEY;
        world
    };
    let [(refusal, _), (as_admin, _)] = KeyRole::ALL.map(|role| {
        let mut world = refused(role);
        world.await_fault();
        world.session.key_pause().unwrap()
    });
    assert_ne!(refusal.key, as_admin.key);

    let mut world = refused(KeyRole::User);
    // The first attempt, which the layer above drops when the session takes no key for it.
    assert_eq!(world.session.poll_event(), Some(Event::Connect));
    let mut attempts = world.session.key_attempts();
    attempts.refusal = Some(refusal);
    world
        .session
        .continue_key_attempts(world.now, attempts, ms(120_000));
    world.run(ms(119_000));
    assert_eq!(world.sent.len(), 0);
    world.run(ms(2000));
    assert_eq!(
        world.faults(),
        [2, 40].map(|it| Fault::Key(KeyTrouble::Refused, minutes(it)))
    );
    assert_eq!(world.session.key_pause().unwrap().0.key, refusal.key);
}

#[test]
fn a_reload_hurries_no_other_pause() {
    let (mut world, _) = World::sealed(settings(Tcp, Full)).start_with_card();
    world.coupler.restart(false);
    world.await_fault();
    world.session.retry_key(world.now);
    assert_within(world.run_until(is_up).0, 5000, 5050);
}

#[test]
fn a_link_that_breaks_during_the_proof_is_retried_only_a_few_times() {
    for (has_worked, tries) in [(false, 2), (true, 3)] {
        let mut world = World::sealed(settings(Tcp, Full));
        if has_worked {
            world = world.start_with_card().0;
            world.coupler.restart(false);
        }
        let end = world.now + ms(60_000);
        while world.now < end {
            let before = proofs(&world).len();
            world.run(Duration::from_micros(150));
            if proofs(&world).len() > before {
                world.coupler.restart(false);
                world.run(ms(4900));
            } else if world.session.poll_timeout().is_some_and(|at| at > end) {
                break;
            }
        }
        assert_eq!(proofs(&world).len(), tries);
        assert_eq!(
            world.faults().last(),
            Some(&Fault::Key(KeyTrouble::BrokenOff, minutes(10)))
        );
    }
}

#[test]
fn an_impostor_is_found_out() {
    let mut world = World::sealed(settings(Tcp, Full));
    world.coupler.sealing.is_impostor = true;
    world.run(ms(60_000));
    assert_eq!(
        world.faults(),
        [None, minutes(10)].map(|pause| Fault::Key(KeyTrouble::Impostor, pause))
    );
    assert_eq!(
        world
            .sent
            .iter()
            .filter(|(_, it)| matches!(it, Command::Sealed(_)))
            .count(),
        0
    );
}

#[test]
fn an_applications_own_authentication_is_refused_unsent() {
    let (mut world, card) = World::sealed(settings(Binary, Full)).start_with_card();
    for escape in [
        "00 0A 01 00",
        "00 FF 01",
        "00 0C 01 00",
        "00 11 00 00 96 00",
        "FF F0 00 0A 02 01 00",
    ] {
        assert_eq!(world.escape(escape), Err(RequestError::Forbidden));
    }
    let in_apdu = world.request(Request::Transmit(card, hex("FF F0 00 0A 02 01 00")));
    assert_eq!(
        (in_apdu, world.sent.len()),
        (Err(RequestError::Forbidden), 0)
    );
    assert_eq!(
        world.request(Request::Transmit(card, hex("00 0A 01 00"))),
        Ok(hex("90 00"))
    );
    assert_eq!(world.escape("58 81 02 C0"), Ok(hex("00 02")));
}

#[test]
fn moving_the_couplers_class_opens_no_way_to_the_channel() {
    let (mut world, card) = World::sealed(settings(Tcp, Full)).start_with_card();
    assert_eq!(world.escape("58 82 02 BF FE"), Ok(hex("00")));
    for apdu in [
        "FE F0 00 0A 02 01 00",
        "FE F0 00 FF 01 00",
        "FE F0 00 0C 02 01 00",
        "FE F0 00 11 04 00 00 96 00",
    ] {
        let refused = Err(RequestError::Forbidden);
        assert_eq!(world.request(Request::Transmit(card, hex(apdu))), refused);
        assert_eq!(world.escape(apdu), refused);
    }
    // GlobalPlatform's SET STATUS has the same instruction.
    assert_eq!(
        world.request(Request::Transmit(card, hex("80 F0 80 0F"))),
        Ok(hex("90 00"))
    );
}

#[test]
fn a_busy_or_silent_coupler_costs_no_long_pause_before_the_proof() {
    let mut world = World::sealed(settings(Tcp, Full));
    for is_busy in [true, false].repeat(4) {
        world.run_until_escape("00 0A");
        world.coupler.frozen = true;
        if let (true, Some((_, Command::Bulk(command)))) = (is_busy, world.sent.last()) {
            let reply = command.failed(CardStatus::Absent, SlotError::CMD_SLOT_BUSY);
            world.hear(&world.frame(&Message::Bulk(reply)));
        }
        let unanswered = Fault::Key(KeyTrouble::Unanswered, None);
        assert_eq!(
            world.await_fault().1,
            if is_busy { Fault::Busy } else { unanswered }
        );
        world.coupler.frozen = false;
    }
    assert_within(world.run_until(is_up).0, 0, 5100);
}
