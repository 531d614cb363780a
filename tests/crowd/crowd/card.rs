//! An echo card that has its number in its ATR, and counts what is done to its power.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use ccid_bridge::sim::Executed;
use ccid_bridge::sim::card::{Answer, Card, contactless_atr};
use pcsc::{ReaderState, State};

use crate::common::Coupler;

/// Takes the coupler's journal, less the reads of the UID that the driver makes around a reset.
pub fn clients_apdus(coupler: &Coupler) -> Vec<Executed> {
    let mut journal = coupler.journal();
    journal.retain(|executed| executed.apdu[..] != [0xFF, 0xCA, 0, 0, 0]);
    journal
}

#[derive(Clone, Debug)]
pub struct Ticket {
    uid: [u8; 4],
    pub atr: Vec<u8>,
    power_ons: Arc<AtomicU32>,
    power_offs: Arc<AtomicU32>,
    /// How many power-ons came before its first APDU.
    until_used: Arc<OnceLock<u32>>,
}

impl Ticket {
    pub fn insert(coupler: &Coupler, number: u32, speaks_t1: bool) -> Self {
        let uid = number.to_be_bytes();
        let ticket = Self {
            uid,
            atr: match speaks_t1 {
                true => contactless_atr(&uid),
                false => [&[0x3B, 0x04], &uid[..]].concat(),
            },
            power_ons: Arc::default(),
            power_offs: Arc::default(),
            until_used: Arc::default(),
        };
        let card = Box::new(ticket.clone());
        coupler.with(move |coupler, now| coupler.insert(now, 0, card));
        ticket
    }

    pub fn number_of(uid: &[u8]) -> u32 {
        u32::from_be_bytes(uid.try_into().unwrap())
    }

    /// Whether pcscd has also counted its arrival, in a slot that began empty. A client's reset
    /// can show it sooner.
    pub fn is_announced(&self, state: &ReaderState) -> bool {
        state.event_state() & (State::PRESENT | State::MUTE) == State::PRESENT
            && state.atr() == self.atr
            && state.event_count() % 2 == 1
    }

    pub fn is_powered(&self) -> bool {
        let (ons, offs) = self.power_changes();
        ons > offs
    }

    /// What the tap has cost. Once a card has been used, pcscd may rightly power it down and up.
    pub fn power_ons_until_used(&self) -> u32 {
        let so_far = self.power_ons.load(SeqCst);
        self.until_used.get().copied().unwrap_or(so_far)
    }

    /// How often it was powered on, and off.
    pub fn power_changes(&self) -> (u32, u32) {
        (self.power_ons.load(SeqCst), self.power_offs.load(SeqCst))
    }
}

impl Card for Ticket {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        self.power_ons.fetch_add(1, SeqCst);
        Some(self.atr.clone())
    }

    fn power_off(&mut self) {
        self.power_offs.fetch_add(1, SeqCst);
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        self.until_used.get_or_init(|| self.power_ons.load(SeqCst));
        Answer::Now([&apdu[4..], &[0x90, 0x00]].concat())
    }
}
