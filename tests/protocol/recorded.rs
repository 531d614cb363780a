//! Bytes from real couplers, by way of the vendor's .NET library and libccid's records.

use std::time::Instant;

use bytes::Bytes;
use ccid_bridge::proto::*;
use ccid_bridge::session::{Event, Request, Session};
use ccid_bridge::sim::{Model, Profile};

use crate::world::*;

fn recorded(start: &str) -> Vec<Bytes> {
    let lines = include_str!("../vectors/recorded.txt").lines();
    lines
        .filter_map(|line| line.strip_prefix(start))
        .map(hex)
        .collect()
}

#[test]
fn an_e663s_descriptors_are_understood() {
    let mut identity = Identity::default();
    let names = [
        "device ",
        "configuration ",
        "vendor ",
        "product ",
        "serial ",
    ];
    for (id, name) in Identity::DESCRIPTORS.into_iter().zip(names) {
        identity.learn(id, &recorded(name)[0]);
    }
    let played = Identity {
        serial_number: "0050C20BA002".into(),
        ..Profile::of(Model::E663, Framing::Tcp).identity
    };
    assert_eq!(identity, played);
    assert_eq!(identity.device.generation(), Some(Generation::Classic));
}

#[test]
fn libccids_records_give_the_generation_and_the_sizes() {
    use Generation::{Classic, SpringCore};
    let expected = [
        (SpringCore, 2, 65_544, Some(Model::E518)),
        (Classic, 2, 261, None),
        (SpringCore, 6, 65_544, Some(Model::M519)),
        (SpringCore, 2, 65_544, None),
    ];
    let records = Vec::from_iter(recorded("ids ").into_iter().zip(recorded("ccid ")));
    assert_eq!(records.len(), expected.len());
    for ((ids, ccid), (generation, slots, max_command, model)) in records.into_iter().zip(expected)
    {
        let mut identity = Identity::default();
        let device = [&hex("12 01 0002 000000 40")[..], &ids, &hex("01 02 03 01")].concat();
        identity.learn(DescriptorId::DEVICE, &device);
        identity.learn(DescriptorId::INTERFACE, &ccid);
        assert_eq!(identity.device.generation(), Some(generation));
        assert_eq!(identity.capabilities, Capabilities { slots, max_command });
        if let Some(played) = model.map(|it| Profile::of(it, it.framing()).identity) {
            assert_eq!(
                (played.device, played.capabilities),
                (identity.device, identity.capabilities)
            );
        }
    }
}

/// Only the sequence numbers are changed.
#[test]
fn a_session_runs_on_logged_replies() {
    let (now, mut session) = (
        Instant::now(),
        Session::new(settings(Framing::Tcp, Duplex::Full)),
    );
    let answer = |session: &mut Session, reply: &[u8]| {
        let (command, mut reply) = (session.output().split(), reply.to_vec());
        if reply[0] == Endpoint::BulkToPc as u8 {
            reply[7] = command[7];
        }
        session.receive(now, &reply);
        std::iter::from_fn(|| session.poll_event()).last()
    };
    let [stopped, vendor, powered, powered_off, inserted] = &recorded("< ")[..] else {
        panic!("the file has changed")
    };
    session.connected(now);
    let names = [
        "device ",
        "configuration ",
        "vendor ",
        "product ",
        "serial ",
    ];
    for (id, name) in Identity::DESCRIPTORS.into_iter().zip(names) {
        let mut frame = Default::default();
        Framing::Tcp.encode(
            &Message::Descriptor(id, recorded(name).remove(0)),
            &mut frame,
        );
        answer(&mut session, &frame);
    }
    // That library's reply to a start: the value is zeroed, and the state is 01.
    answer(&mut session, &[&stopped[..10], &[0x01]].concat());
    answer(&mut session, powered);
    let card = session.card(0).unwrap();

    let ticket = session.submit(
        now,
        Request::Escape {
            slot: 0,
            data: hex("58 20 01"),
        },
    );
    let done = answer(&mut session, vendor);
    assert_eq!(done, Some(Event::Done(ticket, Ok("\0SpringCard".into()))));
    let ticket = session.submit(now, Request::PowerOff(card));
    assert_eq!(
        answer(&mut session, powered_off),
        Some(Event::Done(ticket, Ok(Bytes::new())))
    );
    session.receive(now, inserted);
    assert!(session.card(0).is_some());
    session.close(now);
    assert_eq!(answer(&mut session, stopped), Some(Event::Closed));
}
