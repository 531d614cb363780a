//! A started session against a coupler that may say anything at any time.

#![no_main]

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use ccid_bridge_proto::proto::*;
use ccid_bridge_proto::session::{Event, Fault, Medium, Request, Session, Settings};

fn say(session: &mut Session, now: Instant, framing: Framing, block: impl Into<Block>) {
    let mut frame = BytesMut::new();
    framing.encode(block, &mut frame);
    session.receive(now, &frame);
}

fn start(session: &mut Session, now: Instant, framing: Framing) {
    let mut identity = Identity::default();
    identity.capabilities.slots = 2;
    session.connected(now);
    let start = Command::SetConfiguration(SetConfiguration::start(StartFlag::ValueL, 0));
    for command in Identity::DESCRIPTORS
        .map(Command::GetDescriptor)
        .iter()
        .chain([&start])
    {
        say(session, now, framing, &identity.answer(command));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut input = input;
    let mut next = || input.try_get_u8().ok();
    let kind = usize::from(next().unwrap_or(0));
    let (framing, duplex) = (Framing::ALL[kind % 3], Duplex::ALL[kind / 3 % 3]);
    let medium = [Medium::SERIAL, Medium::TCP][kind / 9 % 2];
    let can_reset = kind / 18 % 2 == 1;
    let mut session = Session::new(Settings {
        can_reset,
        ..Settings::new(medium, framing, duplex)
    });
    let (mut now, mut open) = (Instant::now(), Vec::new());
    start(&mut session, now, framing);
    while let (Some(action), Some(value)) = (next(), next()) {
        let data: Bytes = (0..value % 8).filter_map(|_| next()).collect();
        let slot = value >> 7;
        match (action % 12, session.card(slot)) {
            (0, _) => session.receive(now, &data),
            (1..=3, _) => {
                let (endpoint, message_type) = match action / 12 % 5 {
                    0 => (Endpoint::InterruptToPc, 0x50),
                    1 => (Endpoint::ControlToPc, value / 8),
                    other => (
                        Endpoint::BulkToPc,
                        [0x80, 0x81, 0x83][usize::from(other) - 2],
                    ),
                };
                let fields = [(); 5].map(|()| next().unwrap_or(0));
                say(
                    &mut session,
                    now,
                    framing,
                    Block {
                        endpoint,
                        message_type,
                        fields,
                        data,
                        sealed: false,
                    },
                );
            }
            (4, Some(card)) => open.push(session.submit(now, Request::PowerOn(card))),
            (5, Some(card)) => open.push(session.submit(now, Request::PowerOff(card))),
            (6, Some(card)) => open.push(session.submit(now, Request::Transmit(card, data))),
            (7, _) => open.push(session.submit(now, Request::Escape { slot: value, data })),
            (8, _) => start(&mut session, now, framing),
            (9, _) if value == 0 => session.close(now),
            (9, _) => session.link_failed(now, Fault::NoAnswer.trouble()),
            _ => {
                now += Duration::from_millis(u64::from(value).pow(2));
                session.handle_timeout(now);
            }
        }
    }
    // Closing ends in a few steps, with exactly one result for every request.
    session.close(now);
    for _ in 0..10 {
        now = session.poll_timeout().map_or(now, |at| at.max(now));
        session.handle_timeout(now);
    }
    let events: Vec<Event> = std::iter::from_fn(|| session.poll_event()).collect();
    assert!(events.contains(&Event::Closed));
    for event in events {
        if let Event::Done(ticket, _) = event {
            open.remove(
                open.iter()
                    .position(|open| *open == ticket)
                    .expect("a second result"),
            );
        }
    }
    assert_eq!(open, []);
});
