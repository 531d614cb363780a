//! Swaps that the coupler announces in the words of a repeated notice.

use pcsc::ffi;

use crate::common::*;
use crate::crowd::application::Application;
use crate::queues::{ANY, SHARED};

cases! {
    a_swap_just_after_a_power_down_ends_the_old_handles: binary ascii tcp sealed_tcp;
}

/// The two cards have the same ATR.
fn a_swap_just_after_a_power_down_ends_the_old_handles(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let mut leaving = Application::new(&client.reader);
    leaving.connect(SHARED, ANY).unwrap();
    leaving.transmit(&marked(1)).unwrap();
    leaving.disconnect(ffi::SCARD_UNPOWER_CARD).unwrap();
    let mut old = Application::new(&client.reader);
    old.connect(ffi::SCARD_SHARE_DIRECT, ffi::SCARD_PROTOCOL_RAW)
        .unwrap();
    let events = client.events();
    assert!(!coupler.is_powered(0));

    coupler.order("insert");
    client.await_card_after(events + 2);
    assert_eq!(old.transmit(&marked(2)), Err(ffi::SCARD_W_REMOVED_CARD));
    let mut fresh = Application::new(&client.reader);
    fresh.connect(SHARED, ffi::SCARD_PROTOCOL_RAW).unwrap();
    assert_eq!(fresh.transmit(&marked(3)), Ok(echo_of(3)));
    assert_eq!(client.events(), events + 2);
}
