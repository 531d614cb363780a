//! Calls that pcscd holds up between a handle's check and the driver, or between the driver and its stores.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::scope;
use std::time::Duration;

use pcsc::ffi::{self, DWORD};

use crate::common::*;
use crate::crowd::application::Application;
use crate::crowd::card::{Ticket, clients_apdus};

cases! {
    an_apdu_that_is_held_up_through_two_swaps_reaches_no_card: binary tcp;
    slow_escapes_hand_no_card_to_an_old_handle: tcp;
    a_late_no_card_does_not_leave_the_next_card_hidden: tcp;
    a_late_failed_reset_does_not_leave_the_next_card_mute: tcp;
    a_thread_that_waits_for_a_processor_doubles_no_tap: tcp;
}

pub const SHARED: DWORD = ffi::SCARD_SHARE_SHARED;
const DIRECT: DWORD = ffi::SCARD_SHARE_DIRECT;
pub const ANY: DWORD = ffi::SCARD_PROTOCOL_ANY;
const RAW: DWORD = ffi::SCARD_PROTOCOL_RAW;

/// Share mode, protocols, and whether the card speaks T=1.
pub const WAYS: [(DWORD, DWORD, bool); 7] = [
    (SHARED, ANY, false),
    (SHARED, ANY, true),
    (SHARED, RAW, true),
    (ffi::SCARD_SHARE_EXCLUSIVE, ANY, false),
    (ffi::SCARD_SHARE_EXCLUSIVE, RAW, true),
    (DIRECT, RAW, true),
    (DIRECT, 0, true),
];

/// A pcscd whose threads stop in a log line of our choice, as they would on a stalled log.
pub struct Stage {
    pub coupler: Coupler,
    pub rig: Rig,
    pub client: Client,
    cards: std::sync::atomic::AtomicU32,
}

impl Stage {
    pub fn new(setup: Setup, host: &str) -> Self {
        let coupler = setup.coupler("reader");
        let mut rig = Rig::prepare(&coupler.table());
        if setup.mode == Mode::InDaemon {
            rig.start_daemon();
        }
        rig.preload("host", include_str!("host.c"));
        let variables = [
            ("SHIM_HOST", host.into()),
            ("SHIM_HOLD", folder().join("hold").into()),
        ];
        rig.environment
            .extend(variables.map(|(name, value)| (name.into(), value)));
        rig.pcscd_arguments.push("--debug".into());
        rig.start_pcscd();
        let client = rig.client("reader", 0);
        Self {
            coupler,
            rig,
            client,
            cards: 0.into(),
        }
    }

    /// Returns once pcscd shows it.
    pub fn swap(&self, speaks_t1: bool) -> Ticket {
        let ticket = Ticket::insert(&self.coupler, self.cards.fetch_add(1, Relaxed), speaks_t1);
        self.await_shown(&ticket);
        ticket
    }

    pub fn await_shown(&self, ticket: &Ticket) {
        self.client
            .await_state("the new card", |state| ticket.is_announced(state));
    }

    pub fn connect(&self, share: DWORD, protocols: DWORD) -> Application {
        let mut application = Application::new(&self.client.reader);
        application.connect(share, protocols).unwrap();
        application
    }

    /// Runs `meanwhile` while the thread that serves `call` stands in the next log line that has `text`.
    pub fn holding<T: Send>(
        &self,
        text: &str,
        call: impl FnOnce() -> T + Send,
        meanwhile: impl FnOnce(),
    ) -> T {
        let holds = || {
            self.rig
                .pcscd
                .as_ref()
                .unwrap()
                .log()
                .matches("shim: holding")
                .count()
        };
        let before = holds();
        let next = write_public("next-hold", text);
        let hold = std::fs::File::open(&next).unwrap();
        hold.lock().unwrap();
        std::fs::rename(next, folder().join("hold")).unwrap();
        scope(|scope| {
            let calling = scope.spawn(call);
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                eventually("the thread is held", || holds() > before);
                meanwhile();
            }));
            std::fs::remove_file(folder().join("hold")).unwrap();
            hold.unlock().unwrap();
            result.unwrap();
            calling.join().unwrap()
        })
    }

    /// pcscd writes that line after its check of the handle, and before it queues for the lock.
    pub fn assert_held_apdus_reach_no_card(&self) {
        for (share, protocols, speaks_t1) in WAYS {
            self.swap(speaks_t1);
            let old = self.connect(share, protocols);
            let result = self.holding(
                "Send Protocol",
                || old.transmit(&marked(1)),
                || {
                    self.swap(speaks_t1);
                    self.swap(speaks_t1);
                },
            );
            assert_eq!(
                result,
                Err(ffi::SCARD_E_NOT_TRANSACTED),
                "{share} {protocols}"
            );
            assert_eq!(clients_apdus(&self.coupler), []);
            drop(old);
            assert_eq!(
                self.connect(share, protocols).transmit(&marked(2)),
                Ok(echo_of(2))
            );
            assert_eq!(clients_apdus(&self.coupler).len(), 1);
        }
    }

    fn assert_comes_back(&self, events: u32) {
        self.client.await_card_after(events + 4);
        assert_eq!(
            self.connect(SHARED, ANY).transmit(&marked(2)),
            Ok(echo_of(2))
        );
    }
}

fn an_apdu_that_is_held_up_through_two_swaps_reaches_no_card(setup: Setup) {
    Stage::new(setup, "sound").assert_held_apdus_reach_no_card();
}

fn a_late_no_card_does_not_leave_the_next_card_hidden(setup: Setup) {
    let stage = Stage::new(setup, "sound");
    stage.swap(true);
    let (old, events) = (stage.connect(SHARED, ANY), stage.client.events());
    stage.coupler.order("fault remove");
    let result = stage.holding(
        "Card not transacted",
        || old.transmit(&marked(1)),
        || {
            stage.swap(true);
        },
    );
    assert_eq!(result, Err(ffi::SCARD_E_NO_SMARTCARD));
    stage.assert_comes_back(events);
}

fn a_late_failed_reset_does_not_leave_the_next_card_mute(setup: Setup) {
    let stage = Stage::new(setup, "sound");
    stage.swap(true);
    let (mut old, events) = (stage.connect(SHARED, ANY), stage.client.events());
    stage.coupler.order("fault remove --power-on");
    let reset = || old.reconnect(SHARED, ANY, ffi::SCARD_RESET_CARD);
    let result = stage.holding("Error resetting card", reset, || {
        stage.swap(true);
    });
    assert_eq!(result, Err(ffi::SCARD_W_UNRESPONSIVE_CARD));
    stage.assert_comes_back(events);
}

fn a_thread_that_waits_for_a_processor_doubles_no_tap(setup: Setup) {
    let stage = Stage::new(setup, "overloaded");
    stage.swap(true);
    let (old, events) = (stage.connect(SHARED, ANY), stage.client.events());
    stage.coupler.order("fault remove");
    let mut next = None;
    let result = stage.holding(
        "Card not transacted",
        || old.transmit(&marked(1)),
        || {
            next = Some(Ticket::insert(&stage.coupler, 1, true));
            // Twice as long as the driver waits for a thread that sleeps.
            std::thread::sleep(Duration::from_secs(2));
        },
    );
    assert_eq!(result, Err(ffi::SCARD_E_NO_SMARTCARD));
    let next = next.unwrap();
    stage.await_shown(&next);
    stage.client.connect().assert_echoes(1);
    assert_eq!(stage.client.events(), events + 2);
    assert_eq!(next.power_ons_until_used(), 1);
}

/// A queue for the lock as a site has it, with nothing put into pcscd.
fn slow_escapes_hand_no_card_to_an_old_handle(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    coupler.with(|coupler, _| coupler.delays.escape = Duration::from_millis(100));
    let done = AtomicBool::new(false);
    let connect = |share, protocols| {
        let mut application = Application::new(&client.reader);
        application
            .connect(share, protocols)
            .map(|()| application)
            .unwrap()
    };
    scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let lamps = connect(DIRECT, 0);
                while !done.load(Relaxed) {
                    lamps.escape().unwrap();
                    // The lock is not fair, and would starve the event thread.
                    std::thread::sleep(Duration::from_millis(5));
                }
            });
        }
        let swaps = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for number in 0..6 {
                let ticket = Ticket::insert(&coupler, number, false);
                client.await_state("the new card", |state| state.atr() == ticket.atr);
                client.await_card();
                for _ in 0..3 {
                    let till = connect(SHARED, if number % 2 == 0 { ANY } else { RAW });
                    assert_eq!(till.transmit(&marked(number)), Ok(echo_of(number)));
                    scope.spawn(move || {
                        while till.transmit(&marked(number)).is_ok() {
                            std::thread::sleep(Duration::from_millis(1));
                        }
                    });
                }
            }
        }));
        done.store(true, Relaxed);
        coupler.order("remove");
        swaps.unwrap();
    });
    for executed in clients_apdus(&coupler) {
        assert_eq!(executed.apdu, marked(Ticket::number_of(&executed.uid)));
    }
}
