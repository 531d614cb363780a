//! A seeded crowd of clients on one slot of a real pcscd, while its cards are swapped.
//!
//! The seed fixes what each client and the gate choose, but not how the system schedules them.

pub mod application;
pub mod card;
mod ledger;
mod member;

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use ccid_bridge::sim::Delays;
use fastrand::Rng;
use parking_lot::Mutex;
use pcsc::ffi;

use crate::common::{Client, Coupler, PATIENCE};
use application::Application;
use card::{Ticket, clients_apdus};
use ledger::{Ledger, Mood};
use member::Member;

const TILLS: usize = 4;
const LAMPS: usize = 3;
/// A run that has found this many faults has shown enough.
const MOST_FAULTS: usize = 200;

#[derive(Clone, Copy, Debug)]
pub struct Crowd {
    pub seed: u64,
    pub swaps: u32,
    /// Whether the host hides something of pcscd's threads from the driver.
    pub is_weak: bool,
    /// Whether clients reset and unpower cards. In half duplex that can hide a swap.
    pub resets: bool,
}

#[derive(Debug)]
pub struct Verdict {
    pub swaps: u32,
    /// Those that reached a card.
    pub apdus: u64,
    pub faults: Vec<String>,
}

impl Crowd {
    pub fn run(self, coupler: &Coupler) -> Verdict {
        let (client, ledger) = (Client::new(&coupler.name, 0), Mutex::new(Ledger::default()));
        let mut rng = Rng::with_seed(self.seed);
        let swaps = scope(|scope| {
            for index in 0..TILLS + LAMPS {
                let (reader, ledger, rng) = (&client.reader, &ledger, rng.fork());
                scope.spawn(move || {
                    let member = Member::new(reader, ledger, rng, self.is_weak);
                    match index < TILLS {
                        true => member.use_the_cards(),
                        false => member.work_the_lamps(),
                    }
                });
            }
            let gate = Gate {
                coupler,
                client: &client,
                ledger: &ledger,
                rng,
                resets: self.resets,
                last: None,
            };
            gate.run(self.swaps)
        });
        let mut ledger = ledger.into_inner();
        ledger.audit(clients_apdus(coupler));
        Verdict {
            swaps,
            apdus: ledger.apdus,
            faults: ledger.faults,
        }
    }
}

/// Swaps the cards, and checks what pcscd shows of each.
struct Gate<'a> {
    coupler: &'a Coupler,
    client: &'a Client,
    ledger: &'a Mutex<Ledger>,
    rng: Rng,
    resets: bool,
    /// The last card, if pcscd has shown it.
    last: Option<Ticket>,
}

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        self.ledger.lock().is_over = true;
    }
}

impl Gate<'_> {
    fn run(mut self, swaps: u32) -> u32 {
        for number in 1..=swaps {
            if let Err(fault) = self.stay(number) {
                self.ledger
                    .lock()
                    .faults
                    .push(format!("{fault}: card {number}"));
            }
            let journal = clients_apdus(self.coupler);
            let mut ledger = self.ledger.lock();
            ledger.audit(journal);
            if ledger.faults.len() >= MOST_FAULTS {
                return number;
            }
            drop(ledger);
            if self.rng.bool() {
                self.coupler.with(|coupler, now| coupler.remove(now, 0));
                sleep(self.up_to(4));
            }
        }
        swaps
    }

    fn up_to(&mut self, milliseconds: u64) -> Duration {
        Duration::from_micros(self.rng.u64(..milliseconds * 1000))
    }

    fn stay(&mut self, number: u32) -> Result<(), &'static str> {
        let delays = Delays {
            power_on: self.up_to(3),
            apdu: self.up_to(2),
            escape: self.up_to(5),
        };
        self.coupler.with(move |coupler, _| coupler.delays = delays);
        let mut ledger = self.ledger.lock();
        let resets_before = ledger.resets_ended;
        ledger.mood = Mood {
            resets: self.rng.u8(..3) == 0 && self.resets,
            lamps: self.rng.bool(),
            raw: self.rng.u8(..4) == 0,
            locks: self.rng.u8(..10) == 0,
        };
        drop(ledger);
        let ticket = Ticket::insert(self.coupler, number, self.rng.bool());
        // A power-on for the last card may be on the wire as this one comes. One that was not
        // shown may have had its power from the card before it, with its own still to come.
        let may_get_anothers = self.last.take().is_none_or(|last| !last.is_powered());
        // Some leave before pcscd has got to them.
        if self.rng.u8(..10) == 0 {
            sleep(self.up_to(30));
            return Ok(());
        }
        let began = Instant::now();
        self.await_shown(&ticket).map_err(|()| "never shown")?;
        self.ledger.lock().announced = Some((number, ticket.clone()));
        self.last = Some(ticket.clone());
        sleep(self.up_to(30));
        let connected = match self.rng.u8(..4) {
            0 => self.connect(),
            _ => Ok(()),
        };
        // In this order, since a handle from an outage is for whichever card is shown next.
        self.ledger.lock().announced = None;
        self.await_shown(&ticket).map_err(|()| "hidden")?;
        let power_ons = ticket.power_ons_until_used();
        // pcscd powers a card down that has been idle for 5 s.
        let is_left_alone =
            self.ledger.lock().resets_begun == resets_before && began.elapsed().as_secs() < 4;
        match connected {
            Err(ffi::SCARD_W_UNPOWERED_CARD) if is_left_alone => Err("unpowered"),
            _ if may_get_anothers => Ok(()),
            _ if is_left_alone && power_ons != 1 => Err("powered twice"),
            _ => Ok(()),
        }
    }

    fn await_shown(&self, ticket: &Ticket) -> Result<(), ()> {
        let end = Instant::now() + PATIENCE;
        while Instant::now() < end {
            if ticket.is_announced(&self.client.state()) {
                return Ok(());
            }
            sleep(Duration::from_millis(2));
        }
        Err(())
    }

    fn connect(&self) -> application::Outcome {
        Application::new(&self.client.reader)
            .connect(ffi::SCARD_SHARE_SHARED, ffi::SCARD_PROTOCOL_ANY)
    }
}
