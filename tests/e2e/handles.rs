//! A handle never outlives its card.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use pcsc::{Disposition, Error, Protocols, ShareMode};

use crate::common::*;

cases! {
    a_swapped_card_invalidates_the_old_handle: binary binary_half lpcd ascii ascii_half tcp sealed_tcp ufr;
    a_card_that_leaves_or_is_swapped_during_an_apdu_fails_it: binary binary_half ascii tcp sealed_tcp ufr;
    a_reset_by_one_client_does_not_hand_the_new_card_to_another: binary binary_half tcp ufr;
    an_old_handle_can_reconnect_to_a_card_that_pcscd_has_powered_down: tcp;
    a_card_pulled_during_resets_leaves_an_empty_slot: tcp ufr;
    busy_clients_never_reach_the_next_card: binary binary_half ascii tcp sealed_tcp ufr;
    nor_do_they_when_the_cards_speak_t0: binary tcp;
    an_old_handles_disconnect_spares_the_next_card: binary tcp;
    a_transaction_shields_a_card_in_use_from_an_old_handle: tcp;
    a_fresh_direct_handle_reaches_the_next_card: binary tcp ufr;
}

fn a_swapped_card_invalidates_the_old_handle(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    for _ in 0..10 {
        let (old, events) = (client.connect(), client.events());
        let uid = coupler.order("insert");
        old.assert_removed();
        client.await_card_after(events + 2);
        assert_eq!(client.connect().uid(), uid);
        assert_eq!(old.send(&marked(1)), Err(Error::RemovedCard));
    }
}

fn a_card_that_leaves_or_is_swapped_during_an_apdu_fails_it(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    for fault in ["swap", "remove"] {
        client.await_card();
        let card = client.connect();
        coupler.order(&format!("fault {fault}"));
        assert_eq!(card.send(&marked(1)), Err(Error::NoSmartcard));
        card.assert_removed();
    }
    client.await_empty();
    assert_eq!((coupler.journal().len(), coupler.stats().starts), (2, 1));
}

fn a_reset_by_one_client_does_not_hand_the_new_card_to_another(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    let (bystander, events) = (rig.client("reader", 0).connect(), client.events());
    let mut resetter = client.connect().into_card();
    coupler.order("insert");
    let _ = resetter.reconnect(ShareMode::Shared, Protocols::ANY, Disposition::ResetCard);
    client.await_card_after(events + 2);
    // pcscd keeps only the latest of the two warnings for each handle.
    assert!(matches!(
        bystander.send(&marked(1)),
        Err(Error::RemovedCard | Error::ResetCard)
    ));
    assert_eq!(coupler.journal(), []);
}

fn an_old_handle_can_reconnect_to_a_card_that_pcscd_has_powered_down(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let mut card = client.connect().into_card();
    coupler.order("insert");
    eventually("pcscd powers the new, idle card down", || {
        coupler.stats().power_offs == 1
    });
    card.reconnect(ShareMode::Shared, Protocols::ANY, Disposition::LeaveCard)
        .unwrap();
    assert_eq!(card.transmit(&marked(1), &mut [0; 16]).unwrap(), echo_of(1));
}

fn a_card_pulled_during_resets_leaves_an_empty_slot(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    for _ in 0..30 {
        let (mut card, events) = (client.connect().into_card(), client.events());
        let resets = coupler.stats().power_offs;
        let resetter = std::thread::spawn(move || {
            while card
                .reconnect(ShareMode::Shared, Protocols::ANY, Disposition::ResetCard)
                .is_ok()
            {}
            let _ = card.disconnect(Disposition::LeaveCard);
        });
        eventually("it resets", || coupler.stats().power_offs > resets);
        coupler.order("remove");
        resetter.join().unwrap();
        client.await_state("the removal", |state| state.event_count() > events);
        client.await_empty();
        coupler.order("insert");
        client.await_card_after(events + 2);
    }
}

fn an_old_handles_disconnect_spares_the_next_card(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    for disposition in [Disposition::ResetCard, Disposition::UnpowerCard] {
        let (old, events) = (client.connect().into_card(), client.events());
        let power_ons = coupler.stats().power_ons;
        let uid = coupler.order("insert");
        client.await_card_after(events + 2);
        let _ = old.disconnect(disposition);
        let new = client.connect();
        assert_eq!(new.uid(), uid);
        // One more if pcscd has powered the idle card down meanwhile.
        let power_offs = coupler.stats().power_offs;
        assert_eq!(coupler.stats().power_ons - power_ons, 1 + power_offs);
        if power_offs > 0 {
            return;
        }
    }
}

fn a_transaction_shields_a_card_in_use_from_an_old_handle(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    let (old, events) = (
        rig.client("reader", 0).connect().into_card(),
        client.events(),
    );
    coupler.order("insert");
    client.await_card_after(events + 2);
    let mut new = client.connect().into_card();
    let (transaction, before) = (new.transaction().unwrap(), coupler.stats());
    let disconnecting = std::thread::spawn(move || drop(old.disconnect(Disposition::ResetCard)));
    for mark in 0..200 {
        assert_eq!(
            transaction.transmit(&marked(mark), &mut [0; 16]).unwrap(),
            echo_of(mark)
        );
    }
    assert_eq!(coupler.stats().power_ons, before.power_ons);
    drop(transaction);
    disconnecting.join().unwrap();
}

fn a_fresh_direct_handle_reaches_the_next_card(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let (old, events) = (client.connect(), client.events());
    old.assert_echoes(1);
    let uid = coupler.order("insert");
    client.await_card_after(events + 2);
    let reply = client.transmit_direct(&hex("FF CA 00 00 00"));
    assert_eq!(reply, Ok(hex(&format!("{uid} 9000"))));
    assert_eq!(old.send(&marked(2)), Err(Error::RemovedCard));
}

fn busy_clients_never_reach_the_next_card(setup: Setup) {
    swap_under_busy_clients(setup, "insert");
}

fn nor_do_they_when_the_cards_speak_t0(setup: Setup) {
    swap_under_busy_clients(setup, "insert echo-t0");
}

/// Each APDU carries its handle's number, so the coupler's journal shows which
/// cards each handle reached.
fn swap_under_busy_clients(setup: Setup, insert: &str) {
    let (coupler, _rig, watcher) = setup.with_card();
    let (done, handles) = (AtomicBool::new(false), AtomicU32::new(0));
    let mut reached = HashMap::new();
    std::thread::scope(|scope| {
        for _ in 0..5 {
            scope.spawn(|| {
                let client = Client::new("reader", 0);
                while !done.load(Relaxed) {
                    client.await_card();
                    let Ok(card) = client.try_connect() else {
                        continue;
                    };
                    let number = handles.fetch_add(1, Relaxed);
                    // Like a careless application, it gives up only when told that the card left.
                    for _ in 0..200 {
                        match card.send(&marked(number)) {
                            Ok(reply) => assert_eq!(reply, echo_of(number)),
                            Err(Error::RemovedCard) => break,
                            Err(_) => {}
                        }
                    }
                }
            });
        }
        let swaps = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for _ in 0..25 {
                let uid = hex(&coupler.order(insert));
                eventually("the new card is in use", || {
                    let journal = coupler.journal();
                    for done in &journal {
                        let first = reached.entry(done.apdu.clone()).or_insert(done.uid.clone());
                        assert_eq!(*first, done.uid, "one handle reached two cards");
                    }
                    journal.iter().any(|done| done.uid == uid)
                });
            }
        }));
        done.store(true, Relaxed);
        swaps.unwrap();
    });
    assert!(reached.len() >= 25);
    watcher.await_card();
}
