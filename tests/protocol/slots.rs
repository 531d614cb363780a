//! Which card is where, and which reply is whose.

use ccid_bridge::proto::Duplex::{Full, Half};
use ccid_bridge::proto::Framing::{Ascii, Binary, Tcp};
use ccid_bridge::proto::*;
use ccid_bridge::session::{Event, Fault, Request, RequestError, Settings};
use ccid_bridge::sim;

use crate::world::*;

pub fn notify(world: &mut World, states: &str) {
    let frame = world.frame(&Message::Notify(Notification {
        tamper: 0,
        states: hex(states),
    }));
    world.hear(&frame);
}

/// The first command after `World::with_card` with one slot.
fn first_apdu() -> BulkCommand {
    BulkCommand {
        op: Op::XfrBlock,
        tag: Tag {
            slot: 0,
            sequence: 2,
        },
        data: marked(1),
    }
}

#[test]
fn all_sixteen_slots_are_asked_before_the_link_counts_as_up() {
    let mut world = World::new(settings(Tcp, Full), 16);
    world.coupler.insert_new(world.now, 15);
    world.run_until(|event| matches!(event, Event::Up(_)));
    assert_eq!(world.sent_ops(), [Op::GetSlotStatus; 16]);
    assert!(world.session.card(14).is_none() && world.session.card(15).is_some());
}

#[test]
fn repeated_notices_of_an_unpowered_card_are_no_event() {
    let mut world = World::new(settings(Binary, Full), 1);
    world.run(ms(100));
    world.coupler.insert_new(world.now, 0);
    world.run(ms(10));
    let card = world.session.card(0).unwrap();
    world.run(ms(60_000));
    assert_eq!(world.session.card(0), Some(card));
}

#[test]
fn a_notice_for_a_powered_card_is_another_card() {
    let (mut world, card) = World::with_card(settings(Tcp, Full), 1);
    notify(&mut world, "01");
    assert_eq!(world.session.card(0), Some(card), "present and unchanged");
    notify(&mut world, "03");
    assert_eq!(
        world.request(Request::Transmit(card, marked(1))),
        Err(RequestError::CardGone)
    );
    assert!(world.session.card(0).is_some() && world.sent.is_empty());
}

#[test]
fn after_a_power_off_only_a_notice_that_ends_a_silence_is_another_card() {
    let (mut world, card) = World::with_card(settings(Tcp, Full), 1);
    for _ in 0..10 {
        world.request(Request::PowerOff(card)).unwrap();
        world.run(ms(1100));
        notify(&mut world, "03");
    }
    world.request(Request::PowerOff(card)).unwrap();
    assert_eq!(world.session.card(0), Some(card));
    world.run(ms(3000));
    notify(&mut world, "03");
    assert!(world.session.card(0).is_some_and(|new| new != card));
}

#[test]
fn in_half_duplex_a_card_that_lost_its_power_is_another_card() {
    let (mut world, card) = World::with_card(settings(Binary, Half), 1);
    world.coupler.insert_new(world.now, 0);
    world.run(ms(20));
    assert!(world.session.card(0).is_some_and(|new| new != card));
}

#[test]
fn in_half_duplex_a_reset_does_not_hide_a_swap_since_the_last_poll() {
    for power_action in [Request::PowerOn, Request::PowerOff] {
        let (mut world, card) = World::with_card(settings(Binary, Half), 1);
        world.coupler.insert_new(world.now, 0);
        assert_eq!(
            world.request(power_action(card)),
            Err(RequestError::CardGone)
        );
        assert!(world.session.card(0).is_some_and(|new| new != card));
    }
}

#[test]
fn a_reply_that_a_removal_overtook_is_delivered_but_brings_no_card_back() {
    for (notices, expected) in [
        (&["02"][..], Ok(echo_of(1))),
        (&["03", "02"], Err(RequestError::CardGone)),
    ] {
        let (mut world, card) = World::with_card(settings(Tcp, Full), 1);
        let ticket = world.submit(Request::Transmit(card, marked(1)));
        notices.iter().for_each(|states| notify(&mut world, states));
        assert_eq!(world.await_response(ticket), expected);
        assert_eq!(world.session.card(0), None);
    }
}

#[test]
fn a_card_left_powered_by_an_earlier_session_is_powered_off_before_use() {
    let (mut world, _) = World::with_card(settings(Tcp, Full), 1);
    world.session.link_failed(world.now, lost());
    world.run_until(|event| matches!(event, Event::Up(_)));
    let card = world.session.card(0).unwrap();
    assert_eq!(
        world.request(Request::Transmit(card, marked(1))),
        Err(RequestError::NotPowered)
    );
    world.request(Request::PowerOn(card)).unwrap();
    assert_eq!(
        world.sent_ops(),
        [Op::GetSlotStatus, Op::IccPowerOff, Op::IccPowerOn]
    );
}

#[test]
fn status_42_with_error_fe_is_an_empty_slot_and_the_clock_byte_is_ignored() {
    let (mut world, _) = World::with_card(settings(Tcp, Half), 1);
    world.coupler.frozen = true;
    world.run(ms(20));
    world.hear(&hex("81 81 00000000 00 02 42 FE 03"));
    world.flush();
    assert_eq!((world.session.card(0), world.faults()), (None, vec![]));
}

#[test]
fn noise_that_may_have_been_a_notification_makes_the_session_ask() {
    let (mut world, _) = World::with_card(settings(Binary, Full), 1);
    world.coupler.frozen = true;
    world.coupler.remove(world.now, 0);
    world.coupler.frozen = false;
    world.hear(&hex("CC 83 50 01 00 00 00 00 00 00 00 00 02 D0"));
    world.run(ms(10));
    assert_eq!((world.session.card(0), world.faults()), (None, vec![]));
}

#[test]
fn a_frame_inside_a_reply_whose_start_byte_was_lost_reaches_no_one() {
    let (mut world, card) = World::with_card(settings(Binary, Full), 1);
    let ticket = world.submit(Request::Transmit(card, marked(1)));
    let command = first_apdu();
    let reply = |data| world.frame(&Message::Bulk(command.done(CardStatus::Active, data)));
    let forged = reply(reply(hex("9000")));
    world.hear(&forged[1..]);
    assert_eq!(
        world.await_response(ticket),
        Err(RequestError::LinkLost(Fault::Noise))
    );
}

#[test]
fn equal_ascii_replies_are_confirmed_before_they_are_believed() {
    let (mut world, card) = World::with_card(settings(Ascii, Full), 1);
    for mark in [1, 2, 2] {
        assert_eq!(
            world.request(Request::Transmit(card, marked(mark))),
            Ok(echo_of(mark))
        );
    }
    assert_eq!(
        world.sent_ops(),
        [Op::XfrBlock, Op::XfrBlock, Op::XfrBlock, Op::GetSlotStatus]
    );
    world.coupler.inject(sim::Fault::DoubleLate);
    world.request(Request::Transmit(card, marked(3))).unwrap();
    let next = world.request(Request::Transmit(card, marked(4)));
    assert_eq!(next, Err(RequestError::LinkLost(Fault::Mismatch)));
}

#[test]
fn an_echoing_line_works_in_both_serial_framings() {
    for framing in [Binary, Ascii] {
        let mut world = World::new(settings(framing, Half), 1);
        world.echo = true;
        world.coupler.insert_new(world.now, 0);
        let (_, up) = world.run_until(|event| matches!(event, Event::Up(_)));
        assert!(matches!(up, Event::Up(identity) if identity.product == "K663"));
        let card = world.session.card(0).unwrap();
        world.request(Request::PowerOn(card)).unwrap();
        assert_eq!(
            world.request(Request::Transmit(card, marked(1))),
            Ok(echo_of(1))
        );
        assert_eq!(world.faults(), []);
    }
}

#[test]
fn a_coupler_with_another_serial_number_is_never_started() {
    let pinned = Settings {
        serial_number: Some("0123abcd".into()),
        ..settings(Tcp, Full)
    };
    let (mut world, _) = World::with_card(pinned, 1);
    world.coupler.identity().serial_number = "FFFF0000".into();
    world.coupler.restart(false);
    world.run(ms(60_000));
    assert!(matches!(
        world.faults().last(),
        Some(Fault::WrongCoupler { .. })
    ));
    assert_eq!(world.coupler.stats().starts, 1);
}

#[test]
fn a_withdrawn_request_is_never_sent() {
    let (mut world, card) = World::with_card(settings(Tcp, Full), 1);
    let [first, second] = [1, 2].map(|mark| world.submit(Request::Transmit(card, marked(mark))));
    world.session.cancel(first);
    world.session.cancel(second);
    assert_eq!(
        world.await_response(first),
        Ok(echo_of(1)),
        "it was on the wire already"
    );
    world.run(ms(100));
    assert_eq!(world.sent_ops(), [Op::XfrBlock]);
}

#[test]
fn a_doubled_ascii_reply_does_not_pass_for_the_success_of_an_apdu_that_failed() {
    let (mut world, card) = World::with_card(settings(Ascii, Full), 1);
    world.coupler.inject(sim::Fault::DoubleLate);
    world.coupler.inject(sim::Fault::Mute);
    world.request(Request::Transmit(card, marked(1))).unwrap();
    let next = world.request(Request::Transmit(card, marked(2)));
    assert_eq!(next, Err(RequestError::LinkLost(Fault::Mismatch)));
}

#[test]
fn no_flipped_bit_gets_a_reply_through_even_where_a_data_byte_matches_the_checksum() {
    for byte in 0..=255 {
        for bit in 0..8 {
            let (mut world, card) = World::with_card(settings(Binary, Full), 1);
            let ticket = world.submit(Request::Transmit(card, marked(1)));
            world.coupler.frozen = true;
            let command = first_apdu();
            let reply = command.done(
                CardStatus::Active,
                vec![byte, 0, 0, 0, 0, 0x90, 0x00].into(),
            );
            let mut frame = world.frame(&Message::Bulk(reply)).to_vec();
            frame[3] ^= 1 << bit;
            world.hear(&frame);
            assert!(world.await_response(ticket).is_err(), "{frame:02X?}");
        }
    }
}

#[test]
fn a_glitch_behind_a_reply_is_harmless_and_an_empty_reply_is_no_success() {
    for (data, expected) in [
        ("9000", Ok(hex("9000"))),
        ("", Err(RequestError::EmptyReply)),
    ] {
        let (mut world, card) = World::with_card(settings(Binary, Full), 1);
        let ticket = world.submit(Request::Transmit(card, marked(1)));
        let command = first_apdu();
        let frame = world.frame(&Message::Bulk(command.done(CardStatus::Active, hex(data))));
        world.hear(&[&frame[..], &[0xFF, 0x00]].concat());
        assert_eq!(world.await_response(ticket), expected);
    }
}

#[test]
fn the_non_fatal_status_01_answers_a_heartbeat() {
    let (mut world, card) = World::with_card(settings(Tcp, Duplex::Lpcd), 1);
    world.coupler.frozen = true;
    world.run(ms(60_100));
    assert_eq!(world.sent[0].1, Command::GetStatus);
    world.hear(&hex("80 00 00000000 00000000 01"));
    world.run(ms(4000));
    assert_eq!(world.session.card(0), Some(card));
}
