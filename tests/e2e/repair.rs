//! No single event leaves a slot wrong for good, or holds up other readers.

use pcsc::Error;

use crate::common::*;

cases! {
    a_card_whose_first_power_on_hangs_keeps_no_other_reader_from_its_client: binary tcp;
    a_card_whose_first_power_on_is_slow_is_shown_when_it_answers: tcp;
    a_card_that_misses_a_power_on_is_not_shown_as_mute: binary ascii tcp;
    a_coupler_that_never_notifies_is_followed_all_the_same: binary tcp;
    a_removal_is_told_while_the_coupler_still_asks_for_time: binary tcp;
}

/// Those power-ons would take two minutes each. How soon the client is served is in the benchmark.
fn a_card_whose_first_power_on_hangs_keeps_no_other_reader_from_its_client(setup: Setup) {
    let faults = ["endless", "endless", "no-reply", "late", "mute"];
    let mut couplers = Vec::from_iter(faults.iter().enumerate().map(|(index, fault)| {
        let coupler = setup.coupler(&format!("bad{index}"));
        (0..4).for_each(|_| drop(coupler.order(&format!("fault {fault} --power-on"))));
        coupler
    }));
    couplers.push(setup.coupler("good"));
    couplers
        .iter()
        .for_each(|coupler| drop(coupler.order("insert")));
    let rig = Rig::start(&couplers.iter().map(Coupler::table).collect::<String>());
    let client = rig.client("good", 0);
    client.await_card();
    client.connect().assert_echoes(1);
    // That power-on is still under way.
    assert_eq!(rig.status("bad0").last_error, None);
    assert_eq!(couplers[0].stats().power_ons, 1);
}

fn a_card_whose_first_power_on_is_slow_is_shown_when_it_answers(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("fault late --power-on");
    coupler.order("insert");
    let rig = Rig::start(&(coupler.table() + "reply_timeout_ms = 10000\n"));
    let client = rig.client("reader", 0);
    assert_eq!(client.await_card(), hex(ECHO_ATR));
    assert_eq!((coupler.stats().power_ons, coupler.stats().starts), (1, 1));
    client.connect().assert_echoes(1);
}

fn a_card_that_misses_a_power_on_is_not_shown_as_mute(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    for quirk in ["busy-power-on", "mute-power-on"] {
        coupler.order("remove");
        client.await_empty();
        coupler.order(&format!("quirk {quirk}"));
        coupler.order("insert");
        assert_eq!(client.await_card(), hex(ECHO_ATR));
    }
    assert_eq!(coupler.stats().power_ons, 5);
}

fn a_coupler_that_never_notifies_is_followed_all_the_same(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    coupler.order("quirk no-notifications");
    coupler.order("remove");
    client.await_empty();
    let uid = coupler.order("insert");
    client.await_card();
    assert_eq!((client.connect().uid(), coupler.stats().starts), (uid, 1));
}

fn a_removal_is_told_while_the_coupler_still_asks_for_time(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    let (card, watcher) = (client.connect(), rig.client("reader", 0));
    coupler.order("fault endless");
    let sending = std::thread::spawn(move || card.send(&marked(1)));
    eventually("the APDU is under way", || coupler.stats().apdus == 1);
    coupler.order("remove");
    watcher.await_empty();
    assert_eq!(sending.join().unwrap(), Err(Error::NoSmartcard));
    let uid = coupler.order("insert");
    eventually("the next card answers", || {
        let reply = watcher
            .try_connect()
            .and_then(|card| card.send(&hex("FF CA 00 00 00")));
        reply == Ok(hex(&format!("{uid} 9000")))
    });
}
