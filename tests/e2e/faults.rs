//! One APDU goes wrong. It is never sent again, its reply reaches no other
//! caller, and the reader carries on or comes back.

use ccid_bridge::proto::Framing;
use pcsc::Error;

use crate::common::*;

/// What the caller of the spoilt APDU gets, and what becomes of its handle.
#[derive(Clone, Copy, PartialEq)]
enum Expect {
    /// The right reply, and the handle lives on.
    Unharmed,
    /// The right reply or an error; in any case no wrong reply, then or later.
    Either,
    /// An error, and the link is lost, with this cause in the log.
    Outage(&'static str),
}

fn spoil(setup: Setup, fault: &str, expect: Expect) {
    let coupler = setup.coupler("reader");
    let uid = coupler.order("insert");
    let rig = Rig::start(&(coupler.table() + "command_timeout_s = 4\n"));
    let client = rig.client("reader", 0);
    client.await_card();
    let card = client.connect();
    card.assert_echoes(1);

    coupler.order(&format!("fault {fault}"));
    let results = [2, 3, 4].map(|mark| (mark, card.send(&marked(mark))));
    for (mark, result) in &results {
        match (expect, result) {
            (Expect::Unharmed | Expect::Either, Ok(reply)) => assert_eq!(*reply, echo_of(*mark)),
            (Expect::Either | Expect::Outage(_), Err(_)) => {}
            _ => panic!("APDU {mark}: {result:?}"),
        }
    }
    let lost = results[2].1.is_err();
    if lost {
        card.assert_removed();
        assert_eq!(reader_names().len(), 1, "the reader stays listed");
        eventually("the coupler is started again", || {
            coupler.stats().starts >= 2
        });
        client.await_card();
        assert_eq!(card.send(&marked(5)), Err(Error::RemovedCard));
    }
    let fresh = client.connect();
    fresh.assert_echoes(6);
    assert_eq!(fresh.uid(), uid);

    let mut apdus: Vec<_> = coupler
        .journal()
        .into_iter()
        .map(|done| done.apdu)
        .collect();
    let count = apdus.len();
    apdus.sort();
    apdus.dedup();
    assert_eq!(apdus.len(), count, "an APDU ran twice");

    if lost {
        rig.await_log("link up after");
    }
    let log = rig.log();
    let lines = (
        log.matches("link down").count(),
        log.matches("link up after").count(),
    );
    assert_eq!(
        lines,
        (lost.into(), lost.into()),
        "one line for an outage's start, one for its end"
    );
    if let Expect::Outage(cause) = expect {
        assert!(log.contains(cause), "{log}");
    }
}

macro_rules! faults {
    ($($name:ident: $fault:literal, $expect:expr, $($link:ident)+;)+) => {
        $(fn $name(setup: Setup) {
            let expect: fn(Framing) -> Expect = $expect;
            spoil(setup, $fault, expect(setup.link.framing));
        })+
        cases! { $($name: $($link)+;)+ }
    };
}

use Expect::*;

faults! {
    a_cut_before_the_command: "cut-before", |_| Outage("the link broke"), binary ascii tcp ufr ufr_over_tcp;
    a_cut_during_the_reply: "cut-during", |_| Outage("the link broke"), binary binary_half ascii tcp binary_over_tcp ufr ufr_over_tcp;
    a_cut_after_the_reply: "cut-after", |_| Either, binary ascii tcp ufr ufr_over_tcp;
    a_reply_that_never_comes: "no-reply", |_| Outage("does not answer"), binary binary_half lpcd ascii tcp ufr;
    a_late_reply: "late", |_| Outage("does not answer"), binary ascii ascii_half tcp ufr ufr_over_tcp;
    a_reply_from_before_the_recovery: "stale", |_| Outage("does not answer"), binary tcp;
    a_doubled_reply: "double", |it| if it == Framing::Ascii { Either } else { Unharmed }, binary binary_half ascii ascii_half tcp;
    a_reply_doubled_into_the_next_command: "double-late", |it| if it == Framing::Ascii { Either } else { Unharmed }, binary ascii ascii_half tcp;
    a_doubled_reply_with_no_sequence_number: "double", |_| Outage("belongs to no command"), ufr;
    a_late_double_with_no_sequence_number: "double-late", |_| Either, ufr;
    a_bad_header: "bad-endpoint", |_| Outage("noise arrived"), ufr;
    a_bad_checksum: "bad-checksum", |_| Outage("wrong checksum"), binary binary_half binary_over_tcp ufr;
    a_bad_endpoint: "bad-endpoint", |_| Outage("a damaged frame"), binary ascii tcp;
    a_bad_length: "bad-length", |_| Outage("frame"), binary ascii tcp;
    a_huge_length: "huge-length", |_| Outage("more than 262 data bytes"), binary ascii tcp;
    a_bad_slot: "bad-slot", |_| Outage("belongs to no command"), binary tcp;
    a_bad_sequence: "bad-sequence", |_| Outage("belongs to no command"), binary tcp;
    a_frame_that_stops_halfway: "half-frame", |_| Outage("stopped halfway"), binary ascii tcp ufr;
    line_noise: "noise", |it| if it == Framing::Tcp { Outage("invalid endpoint") } else { Unharmed }, binary binary_half ascii tcp ufr;
    a_nak: "nak", |_| Outage("NAK"), ascii ascii_half;
    status_fc: "overrun", |_| Outage("status FC (overrun"), binary ascii tcp;
    status_fd: "denied", |_| Outage("status FD (denied"), binary ascii tcp;
    status_fe: "overflow", |_| Outage("status FE (overflow"), binary ascii tcp;
    status_ff: "protocol-error", |_| Outage("status FF (protocol error"), binary ascii tcp;
    endless_time_extensions: "endless", |_| Outage("over 4 s (command_timeout_s)"), binary ascii tcp ufr;
    a_restart_during_the_command: "restart", |it| Outage(if it == Framing::Tcp { "the link broke" } else { "restarted" }), binary ascii tcp ufr;
}

cases! {
    a_card_that_goes_mute_costs_one_apdu: binary binary_half ascii tcp;
    a_card_without_a_usable_atr_is_mute_and_the_link_stays_up: binary binary_half ascii tcp;
    replies_may_come_byte_by_byte: binary ascii tcp ufr;
    a_line_may_echo: binary binary_half ascii ascii_half binary_over_tcp;
    noise_on_an_idle_line_changes_nothing: binary binary_half ascii ufr;
    a_flood_of_notifications_harms_neither_this_reader_nor_another: binary ascii tcp;
    tamper_changes_are_logged: binary tcp;
}

fn a_card_that_goes_mute_costs_one_apdu(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let card = client.connect();
    coupler.order("fault mute");
    assert_eq!(card.send(&marked(1)), Err(Error::NotTransacted));
    card.assert_echoes(2);
    assert_eq!((coupler.stats().apdus, coupler.stats().starts), (2, 1));
}

fn a_card_without_a_usable_atr_is_mute_and_the_link_stays_up(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    for kind in ["mute", "long-atr"] {
        coupler.order("remove");
        client.await_empty();
        coupler.order(&format!("insert {kind}"));
        assert!(client.await_card().is_empty());
        assert!(client.state().event_state().contains(pcsc::State::MUTE));
        assert_eq!(client.try_connect().err(), Some(Error::UnpoweredCard));
    }
    rig.await_log("an ATR of 40 bytes");
    coupler.order("remove");
    client.await_empty();
    coupler.order("insert");
    assert_eq!(client.await_card(), hex(ECHO_ATR));
    assert_eq!(coupler.stats().starts, 1);
}

fn works_undisturbed(setup: Setup, before_start: &str, between_apdus: &str) {
    let coupler = setup.coupler("reader");
    coupler.order(before_start);
    coupler.order("insert");
    let rig = Rig::start(&coupler.table());
    let client = rig.client("reader", 0);
    assert_eq!(client.await_card(), setup.link.echo_atr());
    let card = client.connect();
    for mark in [1, 2, 2, 3] {
        coupler.order(between_apdus);
        card.assert_echoes(mark);
    }
    assert_eq!((coupler.stats().apdus, rig.status("reader").errors), (4, 0));
}

fn replies_may_come_byte_by_byte(setup: Setup) {
    works_undisturbed(setup, "trickle on", "status");
}

fn a_line_may_echo(setup: Setup) {
    works_undisturbed(setup, "echo on", "status");
}

fn noise_on_an_idle_line_changes_nothing(setup: Setup) {
    works_undisturbed(setup, "status", "noise");
}

fn a_flood_of_notifications_harms_neither_this_reader_nor_another(setup: Setup) {
    let (flooded, other) = (setup.coupler("flooded"), setup.coupler("other"));
    let rig = Rig::start(&(flooded.table() + &other.table()));
    let clients = ["flooded", "other"].map(|name| rig.client(name, 0));
    let cards = [(&flooded, &clients[0]), (&other, &clients[1])].map(|(coupler, client)| {
        coupler.order("insert");
        client.await_card();
        client.connect()
    });
    let events = clients[0].events();
    for mark in 0..20 {
        flooded.order("flood 1000");
        cards.iter().rev().for_each(|card| card.assert_echoes(mark));
    }
    assert_eq!(clients[0].events(), events);
}

fn tamper_changes_are_logged(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    let card = client.connect();
    coupler.order("tamper 5");
    rig.await_log("reader: tamper state changed from 00 to 05");
    assert_eq!(rig.status("reader").tamper, Some(5));
    coupler.order("tamper 0");
    rig.await_log("reader: tamper state changed from 05 to 00");
    card.assert_echoes(1);
}
