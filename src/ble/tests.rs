//! Orders of events that a stand-in for BlueZ cannot be made to produce at will.

use bytes::{Bytes, BytesMut};

use super::BleError;
use super::profile::{Dialect, Report};
use super::translator::{Call, Translator};
use crate::proto::{
    BulkCommand, BulkReply, CardStatus, Command, Framing, Identity, Message, Op, Tag,
};

const CARD: [u8; 2] = [0x01, 0x01];
const CARD_AND_FLAG: [u8; 2] = [0x81, 0x01];

fn translator(dialect: Dialect) -> Translator {
    let status = Report::parse(dialect, &CARD).unwrap();
    Translator::new(dialect, Identity::default(), status, true)
}

fn apdu(sequence: u8) -> BulkCommand {
    BulkCommand {
        op: Op::XfrBlock,
        tag: Tag { slot: 0, sequence },
        data: Bytes::from_static(&[0x00, 0xB0, 0, 0]),
    }
}

fn reply(sequence: u8) -> BulkReply {
    apdu(sequence).done(CardStatus::Active, (0..40).collect())
}

fn on_air(reply: BulkReply) -> Vec<u8> {
    let mut block = BytesMut::new();
    Framing::Tcp.encode(&Message::Bulk(reply), &mut block);
    block[1..].to_vec()
}

/// Leaves the write in flight.
fn send(translator: &mut Translator, sequence: u8) {
    translator.on_command(Command::Bulk(apdu(sequence)));
    let header = [0x6F, 4, 0, 0, 0, 0, sequence, 0, 0, 0];
    let value = [&header[..], &apdu(sequence).data].concat();
    assert_eq!(translator.next_call(), Some(Call::Write(value.into())));
}

fn read(translator: &mut Translator, value: &[u8]) -> Result<(), BleError> {
    translator.on_status(&CARD_AND_FLAG).unwrap();
    assert_eq!(translator.next_call(), Some(Call::ReadReply));
    translator.on_return(value)
}

fn final_replies(translator: &mut Translator) -> Vec<BulkReply> {
    let mut replies = Vec::new();
    for message in translator.output.drain(..) {
        match message {
            Message::Bulk(reply) if reply.outcome.is_final() => replies.push(reply),
            _ => {}
        }
    }
    replies
}

#[test]
fn a_reply_is_joined_from_pieces_of_any_size() {
    for size in 1..=50 {
        let mut translator = translator(Dialect::SpringCore);
        send(&mut translator, 1);
        for piece in on_air(reply(1)).chunks(size) {
            translator.on_reply_value(piece).unwrap();
        }
        assert_eq!(final_replies(&mut translator), [reply(1)]);
    }
}

#[test]
fn a_command_waits_for_the_last_write_even_if_its_reply_came_first() {
    let mut translator = translator(Dialect::SpringCore);
    send(&mut translator, 1);
    translator.on_reply_value(&on_air(reply(1))).unwrap();
    translator.on_command(Command::Bulk(apdu(2)));
    assert_eq!(translator.next_call(), None);
    translator.on_return(&[]).unwrap();
    assert!(matches!(translator.next_call(), Some(Call::Write(value)) if value[6] == 2));
}

#[test]
fn a_doubled_piece_is_never_part_of_a_reply() {
    let mut translator = translator(Dialect::SpringCore);
    send(&mut translator, 1);
    let value = on_air(reply(1));
    translator.on_reply_value(&value[..20]).unwrap();
    translator.on_reply_value(&value[20..40]).unwrap();
    let outcome = translator.on_reply_value(&value[20..40]);
    assert_eq!(outcome, Err(BleError::ReplyLength));
    assert_eq!(final_replies(&mut translator), []);
}

#[test]
fn a_reply_to_half_a_command_ends_the_link() {
    let mut translator = translator(Dialect::SpringCore);
    let data = vec![0; 600].into();
    translator.on_command(Command::Bulk(BulkCommand { data, ..apdu(1) }));
    assert!(matches!(translator.next_call(), Some(Call::Write(value)) if value.len() == 512));
    let outcome = translator.on_reply_value(&on_air(reply(1)));
    assert_eq!(outcome, Err(BleError::EarlyReply));
}

#[test]
fn an_old_flag_that_leads_to_an_old_torn_or_empty_value_costs_nothing() {
    let mut translator = translator(Dialect::Chapter5);
    send(&mut translator, 2);
    translator.on_return(&[]).unwrap();
    for value in [&on_air(reply(1))[..], &on_air(reply(1))[..30], &[]] {
        read(&mut translator, value).unwrap();
    }
    read(&mut translator, &on_air(reply(2))).unwrap();
    assert_eq!(final_replies(&mut translator), [reply(2)]);
}

#[test]
fn a_flag_raised_during_a_read_gets_a_read_of_its_own_and_nothing_is_polled() {
    let mut translator = translator(Dialect::Chapter5);
    send(&mut translator, 1);
    translator.on_return(&[]).unwrap();
    assert_eq!(translator.next_call(), None);
    translator.on_status(&CARD_AND_FLAG).unwrap();
    assert_eq!(translator.next_call(), Some(Call::ReadReply));
    // BlueZ would answer a second read with the first one's value.
    translator.on_status(&CARD_AND_FLAG).unwrap();
    assert_eq!(translator.next_call(), None);
    translator
        .on_return(&on_air(apdu(1).time_extension()))
        .unwrap();
    assert_eq!(translator.next_call(), Some(Call::ReadReply));
    translator.on_return(&on_air(reply(1))).unwrap();
    assert_eq!(translator.next_call(), None);
    assert_eq!(final_replies(&mut translator), [reply(1)]);
}

#[test]
fn a_reply_that_ends_as_the_coupler_falls_asleep_brings_no_card_back() {
    let mut translator = translator(Dialect::SpringCore);
    send(&mut translator, 1);
    translator.on_status(&[0x81]).unwrap();
    translator.on_reply_value(&on_air(reply(1))).unwrap();
    assert_eq!(final_replies(&mut translator)[0].card, CardStatus::Absent);
}

#[test]
fn a_status_with_no_slots_too_few_bits_or_a_new_count_is_refused() {
    for dialect in [Dialect::Chapter5, Dialect::SpringCore] {
        for value in [
            &[][..],
            &[0x00, 0x00],
            &[0x01],
            &[0x09, 0xFF],
            &[0x02, 0x00],
        ] {
            let outcome = translator(dialect).on_status(value);
            assert_eq!(outcome, Err(BleError::Status(value.to_vec())));
        }
    }
}
