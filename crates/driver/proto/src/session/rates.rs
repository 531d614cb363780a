//! Which rate a coupler with `fast_baud` is at.
//!
//! It starts at the base rate and keeps the fast one until it restarts. So after
//! a fault or a start of ours it may be at either, and both are tried.

use super::Settings;
use crate::proto::Generation;

#[derive(Debug)]
pub struct Rates {
    base: u32,
    fast: Option<u32>,
    /// What the port is set to, or was last.
    current: u32,
    /// Whether this attempt has tried both.
    tried_both: bool,
    /// Whether the coupler has been switched up, and has not answered since.
    unproven: bool,
    /// A line that failed at the fast rate is not switched up again: only cutting
    /// the coupler's power brings it back.
    given_up: bool,
}

impl Rates {
    pub fn new(settings: &Settings) -> Self {
        Self {
            base: settings.baud,
            fast: settings.fast_baud.filter(|fast| *fast != settings.baud),
            current: settings.baud,
            tried_both: false,
            unproven: false,
            given_up: false,
        }
    }

    pub fn base(&self) -> u32 {
        self.base
    }

    pub fn current(&self) -> u32 {
        self.current
    }

    pub fn is_fast(&self) -> bool {
        self.current != self.base
    }

    /// The fast rate, if there is one and it is not in force.
    pub fn unused(&self) -> Option<u32> {
        self.fast.filter(|_| !self.is_fast())
    }

    pub fn set(&mut self, baud: u32) {
        self.current = baud;
    }

    /// The rate to try first: the last one. If neither worked last time, they
    /// thus take turns, since garbage at the wrong one can deafen a coupler for a second.
    pub fn begin_attempt(&mut self, coupler_was_reset: bool) -> u32 {
        self.tried_both = false;
        if coupler_was_reset {
            self.base
        } else {
            self.current
        }
    }

    /// The rate to try after silence, once in each attempt.
    pub fn other(&mut self) -> Option<u32> {
        let fast = self.fast.filter(|_| !self.tried_both)?;
        self.tried_both = true;
        Some(if self.is_fast() { self.base } else { fast })
    }

    /// The rate to switch this coupler up to. No other generation knows the escape.
    pub fn target(&self, generation: Option<Generation>) -> Option<u32> {
        (self.unused()).filter(|_| !self.given_up && generation == Some(Generation::SpringCore))
    }

    pub fn switched_up(&mut self) {
        self.unproven = true;
    }

    pub fn on_answer(&mut self) {
        self.unproven = false;
        self.given_up &= !self.is_fast();
    }

    /// Returns the fast rate if the fault is put down to it.
    pub fn on_fault(&mut self, link_broke: bool) -> Option<u32> {
        let is_to_blame = std::mem::take(&mut self.unproven) && !link_broke;
        self.given_up |= is_to_blame;
        self.fast.filter(|_| is_to_blame)
    }
}
