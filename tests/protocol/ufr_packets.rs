//! The uFR's packets against the vendor's examples and another client's bytes.

use std::time::Instant;

use ccid_bridge::sim::{Coupler, Output, Profile};
use ccid_bridge::translate::Protocol;
use ccid_bridge::translate::ufr::UfrError;
use ccid_bridge::translate::ufr::packet::{Decoder, Item, Kind, Request};

use ccid_bridge_rig::hex;

fn lines(arrow: &str) -> Vec<Vec<u8>> {
    include_str!("../vectors/ufr.txt")
        .lines()
        .filter_map(|line| line.strip_prefix(arrow))
        .map(hex)
        .collect()
}

fn decode(bytes: &[u8], piece: usize) -> Result<Vec<Item>, UfrError> {
    let (mut decoder, mut items) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(piece) {
        decoder.push(piece);
        while let Some(item) = decoder.decode()? {
            items.push(item);
        }
    }
    Ok(items)
}

#[test]
fn every_request_is_encoded_as_recorded() {
    let (mut sent, mut count) = (lines(">").into_iter(), 0);
    while let Some(head) = sent.next() {
        let extension = if head[3] == 0 {
            Vec::new()
        } else {
            sent.next().unwrap()
        };
        let data = &extension[..extension.len().saturating_sub(1)];
        let request = Request {
            code: head[1],
            parameters: [head[4], head[5]],
            data,
        };
        assert_eq!((request.head(), request.extension()), (head, extension));
        count += 1;
    }
    assert!(count > 50);
}

#[test]
fn every_answer_is_decoded_however_it_is_split() {
    for line in lines("<") {
        let items = decode(&line, 1).unwrap();
        assert_eq!(items, decode(&line, usize::MAX).unwrap());
        let [Item::Packet(packet), rest @ ..] = &items[..] else {
            panic!("{line:02X?}")
        };
        let (kind, data) = match (line[0], usize::from(line[3])) {
            (0xAC, _) => (Kind::Acknowledgement, &[][..]),
            (0xA1, _) => (Kind::KeepAlive, &[][..]),
            (0xEC, _) => (Kind::Error, &[][..]),
            (_, len) => (Kind::Reply, &line[7..6 + len.max(1)]),
        };
        assert_eq!(
            (
                packet.kind,
                packet.code,
                &packet.parameters[..],
                &packet.data[..]
            ),
            (kind, line[1], &line[4..6], data)
        );
        assert_eq!(rest.len(), if packet.code == 0x30 { 4 } else { 0 });
    }
}

#[test]
fn no_flipped_bit_gives_a_packet() {
    let line = hex("DE 94 ED 0B 00 00 B3 D2 76 00 00 85 01 01 00 90 00 B8");
    for bit in 0..8 * line.len() {
        let mut damaged = line.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let items = decode(&damaged, usize::MAX).unwrap_or_default();
        assert!(
            items.iter().all(|item| matches!(item, Item::Noise(_))),
            "bit {bit}"
        );
    }
}

#[test]
fn the_simulator_answers_the_vendors_examples_as_printed() {
    let (mut reader, now) = (
        Coupler::new(Profile::speaking(Protocol::Ufr)),
        Instant::now(),
    );
    let (client, text) = (reader.connect(now), include_str!("../vectors/ufr.txt"));
    let replay = |reader: &mut Coupler, first: &str, count: usize| {
        let from = text
            .lines()
            .skip_while(|line| !line.starts_with(&format!("> {first}")));
        for line in from.take(count) {
            match line.split_at(1) {
                (">", bytes) => reader.receive(now, client, &hex(bytes)),
                (_, bytes) => assert_eq!(
                    reader.poll_output(),
                    Some(Output::Send(client, hex(bytes).into()))
                ),
            }
        }
    };
    for (first, count) in [("55 10", 2), ("55 12", 14), ("55 3C", 2)] {
        replay(&mut reader, first, count);
    }
    reader.insert(
        now,
        0,
        ccid_bridge::sim::card::Kind::Classic1k.make(hex("13E20A87")),
    );
    replay(&mut reader, "55 16", 8);
}
