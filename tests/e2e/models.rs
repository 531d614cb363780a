//! Each model of coupler, and the faster line of a SpringCore one.

use ccid_bridge::sim::Model;
use nix::sys::signal::Signal;

use crate::common::*;

cases! {
    each_generation_works_at_first_contact: binary binary_half tcp;
    a_springcore_coupler_may_take_its_time: binary tcp;
    a_longer_reply_timeout_serves_any_coupler: ascii;
    the_fast_rate_is_found_again_after_any_restart: binary binary_half;
}

fn springcore(setup: Setup) -> Model {
    if setup.link.serial {
        Model::M519
    } else {
        Model::E518
    }
}

fn each_generation_works_at_first_contact(setup: Setup) {
    let models = match setup.link.serial {
        true => [(Model::K663, 1), (Model::M519, 6)],
        false => [(Model::E663, 1), (Model::E518, 2)],
    };
    for (model, slots) in models {
        let coupler = setup.model("reader", model);
        let uid = coupler.order(&format!("insert --slot {}", slots - 1));
        let rig = Rig::start(&format!("{}slots = {slots}\n", coupler.table()));
        let client = rig.client("reader", slots - 1);
        client.await_card();
        let card = client.connect();
        assert_eq!(card.uid(), uid);
        let counting = Vec::from_iter((0..=0xFF).chain([0x90, 0x00]));
        assert_eq!(card.send(&hex("FF FD 00 80 00")), Ok(counting));
        let identity = rig.status("reader").identity.unwrap();
        assert_eq!(
            (&identity.product, identity.capabilities.slots),
            (&format!("{model:?}"), slots)
        );
        let stats = coupler.stats();
        assert_eq!((stats.violations, stats.unknown_escapes), (0, 0));
    }
}

fn assert_slowness_is_borne(coupler: &Coupler, keys: &str) {
    coupler.order("insert");
    let rig = Rig::start(&(coupler.table() + keys));
    let client = rig.client("reader", 0);
    client.await_card();
    let card = client.connect();
    coupler.order("quirk slow-extensions");
    coupler.order("quirk data-block-extensions");
    assert_eq!(card.escape(1, &hex("FF FD 01 03")), Ok(hex("00 90 00")));
    coupler.order("quirk slow-replies");
    card.assert_echoes(1);
    assert_eq!(coupler.stats().starts, 1);
}

fn a_springcore_coupler_may_take_its_time(setup: Setup) {
    assert_slowness_is_borne(&setup.model("reader", springcore(setup)), "");
}

fn a_longer_reply_timeout_serves_any_coupler(setup: Setup) {
    assert_slowness_is_borne(&setup.coupler("reader"), "reply_timeout_ms = 5000\n");
}

fn the_fast_rate_is_found_again_after_any_restart(setup: Setup) {
    let coupler = setup.model("reader", Model::M519);
    coupler.order("insert");
    let mut rig = Rig::start(&(coupler.table() + "fast_baud = 921600\nheartbeat_s = 1\n"));
    let assert_fast = |rig: &Rig, starts| {
        eventually("it is started again", || coupler.stats().starts >= starts);
        eventually("an APDU passes", || {
            let card = rig.client("reader", 0).try_connect();
            card.and_then(|card| card.send(&marked(1))) == Ok(echo_of(1))
        });
        assert_eq!(
            (coupler.baud(), rig.status("reader").baud),
            (Some(921_600), Some(921_600))
        );
    };
    let stop = |rig: &mut Rig, signal| match setup.mode {
        Mode::InDaemon => rig.daemon().stop(signal),
        Mode::InPcscd => rig.pcscd().stop(signal).unwrap(),
    };
    assert_fast(&rig, 1);
    coupler.order("restart");
    assert_fast(&rig, 2);
    stop(&mut rig, Signal::SIGKILL);
    assert_eq!(coupler.baud(), Some(921_600));
    rig.start_all();
    assert_fast(&rig, 3);
    stop(
        &mut rig,
        if setup.mode == Mode::InDaemon {
            Signal::SIGTERM
        } else {
            Signal::SIGINT
        },
    );
    assert_eq!(coupler.baud(), Some(38_400));
}
