//! A sealed session, with an intruder between it and an honest coupler.

#![no_main]

use std::time::Instant;

use bytes::{Buf, Bytes, BytesMut};
use ccid_bridge_proto::proto::*;
use ccid_bridge_proto::session::{Event, Medium, Request, Session, Settings};

fn frame(block: impl Into<Block>) -> Vec<u8> {
    let mut frame = BytesMut::new();
    Framing::Tcp.encode(block, &mut frame);
    frame.into()
}

/// It has a card, and answers each command with that command's data.
struct Coupler {
    key: Key,
    channel: Option<Channel>,
}

impl Coupler {
    fn side(&self) -> Authentication {
        Authentication::new(&self.key, [2; 16].into())
    }

    fn answer(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut decoder = Decoder::new(Framing::Tcp, Side::Host).taking_sealed(true);
        decoder.push(bytes);
        let Ok(Some(Decoded::Block(block))) = decoder.decode() else {
            return None;
        };
        Some(match Command::try_from(block).unwrap() {
            Command::Sealed(block) => {
                let channel = self.channel.as_mut()?;
                let Ok(Command::Bulk(command)) = channel.open(&block)?.try_into() else {
                    panic!("it sealed something else")
                };
                let reply = command.done(CardStatus::Inactive, command.data.clone());
                frame(channel.seal(&Block::from(&Message::Bulk(reply))))
            }
            Command::Bulk(command) => {
                assert!(
                    command.op == Op::Escape && command.data[0] == 0,
                    "a clear command"
                );
                let (answer, channel) = self.side().admit(&command.data).unzip();
                self.channel = channel;
                let answer = answer.unwrap_or_else(|| self.side().challenge());
                frame(&Message::Bulk(
                    command.done(CardStatus::Inactive, answer.into()),
                ))
            }
            control => frame(&Identity::default().answer(&control)),
        })
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Key::parse(input);
    for op in [Op::Escape, Op::XfrBlock] {
        let _ = Escapes::Safe.allows(op, input, None);
    }
    let mut input = input;
    let mut next = || input.try_get_u8().ok();
    let key = Key::parse(&[b'1'; 32]).unwrap();
    let mut coupler = Coupler {
        key: key.clone(),
        channel: None,
    };
    let mut session = Session::new(Settings {
        key_file: Some("unused".into()),
        ..Settings::new(Medium::TCP, Framing::Tcp, Duplex::Full)
    });
    let (mut now, mut seen, mut asked, mut count) =
        (Instant::now(), vec![Vec::new()], Vec::new(), 0_u128);
    while let (Some(action), Some(value)) = (next(), next()) {
        count += 1;
        while let Some(event) = session.poll_event() {
            match event {
                Event::Connect => {
                    session.provide_key(
                        now,
                        Ok(Authentication::new(&key, count.to_be_bytes().into())),
                    );
                    session.connected(now);
                }
                Event::Done(ticket, Ok(reply)) => {
                    assert!(asked.contains(&(ticket, reply)), "a forged reply")
                }
                _ => {}
            }
        }
        seen.extend(coupler.answer(&session.output().split()));
        let mut bytes = seen.last().unwrap().clone();
        match action % 16 {
            0 => bytes = (0..value).filter_map(|_| next()).collect(),
            1 => bytes.clone_from(&seen[usize::from(value) % seen.len()]),
            2 if !bytes.is_empty() => {
                let at = usize::from(value) % bytes.len();
                bytes[at] ^= next().unwrap_or(1);
            }
            3 => {
                now = session.poll_timeout().map_or(now, |at| at.max(now));
                session.handle_timeout(now);
                continue;
            }
            4..8 => {
                let data = Bytes::from(
                    [
                        &[0x58][..],
                        &count.to_be_bytes(),
                        &[0; 40][..usize::from(value) % 40],
                    ]
                    .concat(),
                );
                let request = Request::Escape {
                    slot: 0,
                    data: data.clone(),
                };
                asked.push((session.submit(now, request), data));
                continue;
            }
            _ => {}
        }
        session.receive(now, &bytes);
    }
});
