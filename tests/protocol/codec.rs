//! The decoders under any chunking and any input.

use bytes::{Bytes, BytesMut};
use ccid_bridge::proto::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::world::hex;

fn data() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..=SHORT_DATA_MAX).prop_map(Bytes::from)
}

fn tag() -> impl Strategy<Value = Tag> {
    any::<(u8, u8)>().prop_map(|(slot, sequence)| Tag { slot, sequence })
}

fn descriptor_id() -> impl Strategy<Value = DescriptorId> {
    any::<(u8, u8)>().prop_map(|(kind, index)| DescriptorId { kind, index })
}

fn command() -> impl Strategy<Value = Command> {
    prop_oneof![
        Just(Command::GetStatus),
        descriptor_id().prop_map(Command::GetDescriptor),
        any::<([u8; 2], u8)>().prop_map(|(value, option)| Command::SetConfiguration(
            SetConfiguration { value, option }
        )),
        (select(&Op::ALL[..]), tag(), data()).prop_map(|(op, tag, data)| {
            let data = if matches!(op, Op::XfrBlock | Op::Escape) {
                data
            } else {
                Bytes::new()
            };
            Command::Bulk(BulkCommand { op, tag, data })
        }),
    ]
}

fn message() -> impl Strategy<Value = Message> {
    let kind = select(vec![
        ReplyKind::DataBlock,
        ReplyKind::SlotStatus,
        ReplyKind::Escape,
    ]);
    let card = select(vec![
        CardStatus::Active,
        CardStatus::Inactive,
        CardStatus::Absent,
    ]);
    let failed = any::<u8>().prop_map(|code| Outcome::Failed(SlotError(code)));
    let outcome = prop_oneof![
        Just(Outcome::Done),
        any::<u8>().prop_map(Outcome::TimeExtension),
        failed
    ];
    let state = select(vec![RunState::Stopped, RunState::Running, RunState::Error]);
    prop_oneof![
        any::<u8>().prop_map(|status| Message::Status(LinkStatus(status))),
        (descriptor_id(), data()).prop_map(|(id, data)| Message::Descriptor(id, data)),
        (any::<[u8; 2]>(), state)
            .prop_map(|(value, state)| Message::Configuration { value, state }),
        (any::<u8>(), data())
            .prop_map(|(tamper, states)| Message::Notify(Notification { tamper, states })),
        (kind, tag(), card, outcome, data()).prop_map(|(kind, tag, card, outcome, data)| {
            Message::Bulk(BulkReply {
                kind,
                tag,
                card,
                outcome,
                data,
            })
        }),
    ]
}

/// Everything up to the first error.
fn decode(
    framing: Framing,
    side: Side,
    bytes: &[u8],
    cuts: &[Index],
) -> Vec<Result<Decoded, FrameError>> {
    let mut cuts: Vec<usize> = cuts.iter().map(|cut| cut.index(bytes.len() + 1)).collect();
    cuts.extend([0, bytes.len()]);
    cuts.sort_unstable();
    let (mut decoder, mut items) = (Decoder::new(framing, side), Vec::new());
    for piece in cuts.windows(2) {
        decoder.push(&bytes[piece[0]..piece[1]]);
        while let Some(item) = decoder.decode().transpose() {
            items.push(item);
            if items.last().unwrap().is_err() {
                return items;
            }
        }
    }
    items
}

fn round_trip<T>(framing: Framing, side: Side, items: &[T], cuts: &[Index]) -> Vec<T>
where
    T: TryFrom<Block, Error = FrameError>,
    for<'a> &'a T: Into<Block>,
{
    let mut bytes = BytesMut::new();
    items
        .iter()
        .for_each(|item| framing.encode(item, &mut bytes));
    let typed = |item| match item {
        Ok(Decoded::Block(block)) => T::try_from(block).unwrap(),
        other => panic!("{other:?}"),
    };
    decode(framing, side, &bytes, cuts)
        .into_iter()
        .map(typed)
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(15282),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn commands_survive_any_chunking(
        framing in select(&Framing::ALL[..]),
        mut commands in vec(command(), 1..6),
        cuts in vec(any::<Index>(), 0..40),
    ) {
        let decoded = round_trip(framing, Side::Host, &commands, &cuts);
        for command in &mut commands {
            if let (Framing::Ascii, Command::Bulk(bulk)) = (framing, command) {
                bulk.tag.sequence = 0;
            }
        }
        prop_assert_eq!(decoded, commands);
    }

    #[test]
    fn messages_survive_any_chunking(
        framing in select(&Framing::ALL[..]),
        mut messages in vec(message(), 1..6),
        cuts in vec(any::<Index>(), 0..40),
    ) {
        let decoded = round_trip(framing, Side::Coupler, &messages, &cuts);
        for message in messages.iter_mut().filter(|_| framing == Framing::Ascii) {
            match message {
                Message::Notify(notification) => notification.tamper = 0,
                Message::Bulk(reply) => {
                    reply.tag = Tag::default();
                    match &mut reply.outcome {
                        Outcome::Failed(error) => error.0 = 0,
                        Outcome::TimeExtension(multiplier) => *multiplier = 0,
                        Outcome::Done => {}
                    }
                }
                _ => {}
            }
        }
        prop_assert_eq!(decoded, messages);
    }

    #[test]
    fn damaged_input_reads_the_same_however_it_is_cut(
        framing in select(&Framing::ALL[..]),
        messages in vec(message(), 1..4),
        damage in vec(any::<(Index, u8)>(), 1..4),
        cuts in vec(any::<Index>(), 1..40),
    ) {
        let mut bytes = BytesMut::new();
        messages.iter().for_each(|message| framing.encode(message, &mut bytes));
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        let whole = decode(framing, Side::Coupler, &bytes, &[]);
        prop_assert_eq!(decode(framing, Side::Coupler, &bytes, &cuts), whole);
    }

    #[test]
    fn an_identity_survives_its_descriptors(
        product in "[A-Za-z0-9é€]{0,40}",
        ids in any::<(u16, u16, u16)>(),
        slots in 1..=16_u8,
        max_command in 5..=EXTENDED_DATA_MAX,
    ) {
        let identity = Identity {
            product,
            device: DeviceDescriptor { vendor_id: ids.0, product_id: ids.1, version: ids.2 },
            capabilities: Capabilities { slots, max_command },
            ..Identity::default()
        };
        let mut learnt = Identity::default();
        for id in Identity::DESCRIPTORS {
            learnt.learn(id, &identity.descriptor(id));
        }
        prop_assert_eq!(learnt, identity);
    }
}

#[test]
fn the_recorded_uid_reply_is_refused_with_any_one_bit_flipped() {
    let frame = hex("CD 81 80 06 00 00 00 00 03 00 00 00 04 A1 B2 C3 90 00 40");
    for bit in 0..frame.len() * 8 {
        let mut damaged = frame.to_vec();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let items = decode(Framing::Binary, Side::Coupler, &damaged, &[]);
        assert!(
            !items
                .iter()
                .any(|item| matches!(item, Ok(Decoded::Block(_)))),
            "bit {bit}"
        );
    }
}

#[test]
fn ascii_takes_either_case_and_any_line_end_from_a_host_but_only_cr_lf_from_a_coupler() {
    let from_host = decode(
        Framing::Ascii,
        Side::Host,
        b"^6f00ffCA\r^6F00FFCA\n^6F00FFCA\r\n",
        &[],
    );
    assert!(
        from_host.len() == 3
            && from_host
                .iter()
                .all(|item| item.is_ok() && *item == from_host[0])
    );
    for (line, error) in [
        (&b"^8000AB\r9000\r\n"[..], FrameError::Truncated),
        (b"^8000AB\n", FrameError::Truncated),
        (b"^8000A\r\n", FrameError::Truncated),
        (b"^80\r\n", FrameError::Truncated),
        (b"^8000^8000\r\n", FrameError::Truncated),
        (b"^80G0\r\n", FrameError::Character(b'G')),
        (b"^4200\r\n", FrameError::MessageType(0x42)),
    ] {
        assert_eq!(
            decode(Framing::Ascii, Side::Coupler, line, &[]),
            [Err(error)]
        );
    }
    assert_eq!(
        decode(Framing::Ascii, Side::Coupler, b"\x15", &[]),
        [Ok(Decoded::Nak)]
    );
}

#[test]
fn strings_are_read_with_or_without_their_header_and_stay_text() {
    for bytes in [
        "0A 03 4B00 3600 3600 3300",
        "4B00 3600 3600 3300",
        "0C 03 4B00 3600 3600 3300 0000 FF",
    ] {
        assert_eq!(parse_string_descriptor(&hex(bytes)), "K663");
    }
    assert_eq!(parse_string_descriptor(&[]), "");
    assert_eq!(
        parse_string_descriptor(&hex("0A 03 1B00 0A00 00D8 4100")),
        "\\u{1b}\\n\u{fffd}A"
    );
}

#[test]
fn sizes_come_from_the_descriptor_within_limits() {
    for (declared, command, reply) in [
        (271, 261, 262),
        (65_554, 65_544, 65_544),
        (u32::MAX, 65_544, 65_544),
    ] {
        let mut bytes = Identity::default()
            .descriptor(DescriptorId::CONFIGURATION)
            .to_vec();
        bytes[62..66].copy_from_slice(&declared.to_le_bytes());
        let capabilities = Capabilities::parse(&bytes).unwrap();
        assert_eq!(
            (capabilities.max_command, capabilities.max_reply()),
            (command, reply)
        );
    }
}

#[test]
fn every_slot_error_has_its_name() {
    let names = "FF CMD_ABORTED FE ICC_MUTE FD XFR_PARITY_ERROR FC XFR_OVERRUN FB HW_ERROR F8 BAD_ATR_TS \
        F7 BAD_ATR_TCK F6 ICC_PROTOCOL_NOT_SUPPORTED F5 ICC_CLASS_NOT_SUPPORTED F4 PROCEDURE_BYTE_CONFLICT \
        F3 DEACTIVATED_PROTOCOL F2 BUSY_WITH_AUTO_SEQUENCE E0 CMD_SLOT_BUSY 00 CMD_NOT_SUPPORTED 42 undocumented";
    for pair in names.split_whitespace().collect::<Vec<_>>().chunks(2) {
        assert!(
            SlotError(hex(pair[0])[0]).to_string().starts_with(pair[1]),
            "{pair:?}"
        );
    }
}

#[test]
fn notifications_hold_two_bits_a_slot_from_the_low_end() {
    let notification = Notification {
        tamper: 0,
        states: hex("E1 0C"),
    };
    let bits: Vec<u8> = notification
        .slots()
        .map(|it| u8::from(it.changed) * 2 + u8::from(it.present))
        .collect();
    assert_eq!(bits, [1, 0, 2, 3, 0, 3, 0, 0]);
    assert_eq!(
        Notification::new(0, &notification.slots().take(6).collect::<Vec<_>>()),
        notification
    );
}
