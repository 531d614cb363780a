//! Tracks which baud rate a coupler with `fast_baud` is at.
//!
//! The coupler starts at the base rate, and keeps the fast one until it restarts. So after a fault,
//! or when the host starts, it may be at either, and both are tried.

use super::Settings;
use crate::proto::Generation;

#[derive(Debug)]
pub struct Rates {
    base: u32,
    fast: Option<u32>,
    /// What the port is set to, or was last.
    current: u32,
    /// Whether this attempt has tried both rates.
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

    /// Returns the rate to try first, which is the one that was used last. If neither worked, the
    /// two thus take turns at being first. That matters because garbage at the wrong rate can
    /// deafen a coupler for a second.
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
        if self.tried_both {
            return None;
        }
        let fast = self.fast?;
        self.tried_both = true;
        Some(if self.is_fast() { self.base } else { fast })
    }

    /// The rate to switch this coupler up to. No other generation knows the escape.
    pub fn target(&self, generation: Option<Generation>) -> Option<u32> {
        if self.given_up || generation != Some(Generation::SpringCore) {
            return None;
        }
        self.unused()
    }

    pub fn switched_up(&mut self) {
        self.unproven = true;
    }

    pub fn on_answer(&mut self) {
        self.unproven = false;
        if self.is_fast() {
            self.given_up = false;
        }
    }

    /// Returns the fast rate if the fault is put down to it.
    pub fn on_fault(&mut self, link_broke: bool) -> Option<u32> {
        let was_unproven = std::mem::take(&mut self.unproven);
        if !was_unproven || link_broke {
            return None;
        }
        self.given_up = true;
        self.fast
    }
}
