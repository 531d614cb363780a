//! Bytes that were not made by this code, so that host and simulator cannot share a mistake.

use std::time::Instant;

use bytes::{Bytes, BytesMut};
use ccid_bridge::proto::*;
use ccid_bridge::session::{Event, Request, Session};
use ccid_bridge::sim::{Coupler, Output, Profile};

use crate::world::{hex, settings};

fn vectors(framing: Framing) -> Vec<(Side, Bytes)> {
    let file = match framing {
        Framing::Binary => include_str!("../vectors/serial-binary.txt"),
        Framing::Ascii => include_str!("../vectors/serial-ascii.txt"),
        Framing::Tcp => include_str!("../vectors/tcp.txt"),
    };
    let frame = |line: &str| {
        let side = if line.starts_with('>') {
            Side::Host
        } else {
            Side::Coupler
        };
        match framing {
            Framing::Ascii => (side, format!("{}\r\n", &line[2..]).into()),
            _ => (side, hex(&line[2..])),
        }
    };
    file.lines()
        .filter(|line| !line.starts_with('#'))
        .map(frame)
        .collect()
}

fn block(framing: Framing, side: Side, bytes: &[u8]) -> Block {
    let mut decoder = Decoder::new(framing, side);
    decoder.push(bytes);
    let Ok(Some(Decoded::Block(block))) = decoder.decode() else {
        panic!("{bytes:02X?}")
    };
    assert_eq!(decoder.decode(), Ok(None));
    block
}

fn messages(framing: Framing) -> Vec<Message> {
    let from_coupler = vectors(framing)
        .into_iter()
        .filter(|(side, _)| *side == Side::Coupler);
    from_coupler
        .map(|(side, bytes)| block(framing, side, &bytes).try_into().unwrap())
        .collect()
}

#[test]
fn every_vector_decodes_and_encodes_to_the_same_bytes() {
    for (framing, count) in [
        (Framing::Binary, 40),
        (Framing::Ascii, 18),
        (Framing::Tcp, 22),
    ] {
        assert_eq!(vectors(framing).len(), count);
        for (side, bytes) in vectors(framing) {
            let (block, mut encoded) = (block(framing, side, &bytes), BytesMut::new());
            match side {
                Side::Host => framing.encode(&Command::try_from(block).unwrap(), &mut encoded),
                Side::Coupler => framing.encode(&Message::try_from(block).unwrap(), &mut encoded),
            }
            assert_eq!(encoded, bytes);
        }
    }
}

#[test]
fn the_recorded_descriptors_give_the_couplers_identity() {
    let mut identity = Identity::default();
    for message in messages(Framing::Binary) {
        if let Message::Descriptor(id, data) = message {
            identity.learn(id, &data);
        }
    }
    assert_eq!(
        identity.to_string(),
        "SpringCard K663 2.06, serial number 0123ABCD"
    );
    assert_eq!(
        (identity.device.vendor_id, identity.device.product_id),
        (0x1C34, 0x91B1)
    );
    assert_eq!(
        identity.capabilities,
        Capabilities {
            slots: 1,
            max_command: 262
        }
    );
}

#[test]
fn card_status_is_apart_from_command_status_in_every_framing() {
    for framing in [Framing::Binary, Framing::Ascii] {
        let seen: Vec<String> = messages(framing)
            .iter()
            .filter_map(|message| match message {
                Message::Bulk(reply) if reply.kind == ReplyKind::SlotStatus => {
                    Some(format!("{:?} {:?}", reply.outcome, reply.card))
                }
                Message::Notify(notice) => notice.slots().next().map(|slot| format!("{slot:?}")),
                _ => None,
            })
            .collect();
        let (arrives, leaves) = (
            "SlotChange { present: true, changed: true }",
            "SlotChange { present: false, changed: true }",
        );
        assert_eq!(
            seen[..4],
            [arrives, "Done Inactive", "Done Inactive", leaves]
        );
    }
}

#[test]
fn the_session_sends_what_the_vendors_tcp_driver_sent() {
    let (now, mut session) = (
        Instant::now(),
        Session::new(settings(Framing::Tcp, Duplex::Full)),
    );
    session.connected(now);
    let mut responses = Vec::new();
    for (index, (side, bytes)) in vectors(Framing::Tcp).into_iter().enumerate() {
        let card = session.card(0);
        match index {
            // The vendor asks for the slot's status twice. So do we, if in doubt.
            14 => {
                session.receive(now, &hex("83 51 00000000 00000000 00"));
                session.handle_timeout(session.poll_timeout().unwrap());
            }
            16 => _ = session.submit(now, Request::PowerOn(card.unwrap())),
            18 => _ = session.submit(now, Request::Transmit(card.unwrap(), hex("FF CA 00 00 00"))),
            20 => {
                _ = session.submit(
                    now,
                    Request::Escape {
                        slot: 0,
                        data: hex("58 20 01"),
                    },
                )
            }
            _ => {}
        }
        match side {
            Side::Host => assert_eq!(session.output().split(), bytes, "line {index}"),
            Side::Coupler => session.receive(now, &bytes),
        }
        while let Some(event) = session.poll_event() {
            if let Event::Done(_, response) = event {
                responses.push(response.unwrap());
            }
        }
    }
    let atr = hex("3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A");
    assert_eq!(
        responses,
        [
            atr,
            hex("04 A1 B2 C3 90 00"),
            Bytes::from(&b"\0SpringCard"[..])
        ]
    );
}

#[test]
fn the_simulator_answers_the_recorded_handshakes_as_recorded() {
    for (framing, lines) in [
        (Framing::Binary, 24),
        (Framing::Ascii, 6),
        (Framing::Tcp, 12),
    ] {
        let (now, mut coupler) = (Instant::now(), Coupler::new(Profile::new(framing)));
        let client = coupler.connect(now);
        for (side, bytes) in vectors(framing).into_iter().take(lines) {
            match side {
                Side::Host => coupler.receive(now, client, &bytes),
                Side::Coupler => {
                    assert_eq!(coupler.poll_output(), Some(Output::Send(client, bytes)))
                }
            }
        }
    }
}
