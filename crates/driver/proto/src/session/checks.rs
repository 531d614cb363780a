//! When the coupler is asked about a slot, or just for a sign of life.

use std::time::{Duration, Instant};

use super::Settings;
use super::settings::{CHECK_OVERDUE, HEARTBEAT, POLL_HOLD_OFF, POLL_OVERDUE};
use super::slots::Slots;
use crate::proto::Duplex;

#[derive(Debug)]
pub struct Checks {
    /// When the last answer came.
    answered: Instant,
    /// Whether that answer was to a request.
    after_request: bool,
    /// When the last such answer came.
    request_answered: Instant,
}

impl Checks {
    pub fn new(now: Instant) -> Self {
        Self {
            answered: now,
            after_request: false,
            request_answered: now,
        }
    }

    pub fn on_answer(&mut self, now: Instant, to_request: bool) {
        (self.answered, self.after_request) = (now, to_request);
        if to_request {
            self.request_answered = now;
        }
    }

    /// When the next one is due, if no request comes first.
    pub fn next(&self, settings: &Settings, slots: &Slots) -> Option<Instant> {
        let (_, Some(heard)) = slots.stalest() else {
            // Paced, or a line that glitches after every frame would never rest.
            let pause = if slots.all_asked() {
                POLL_HOLD_OFF
            } else {
                Duration::ZERO
            };
            return Some(self.answered + pause);
        };
        let Some(period) = settings.slot_check_period() else {
            return settings.heartbeat.map(|silence| self.answered + silence);
        };
        let due = heard + period;
        Some(if self.after_request {
            due.max(self.answered + POLL_HOLD_OFF)
        } else {
            due
        })
    }

    /// Whether the stalest slot is asked ahead of a waiting request. Between two
    /// requests that happens once, or once for each slot that is long overdue.
    pub fn goes_first(&self, now: Instant, settings: &Settings, slots: &Slots) -> bool {
        let (_, Some(heard)) = slots.stalest() else {
            return self.after_request;
        };
        let Some(period) = settings.slot_check_period() else {
            return false;
        };
        let crowded_out =
            settings.duplex == Duplex::Half && now >= heard + period.max(POLL_OVERDUE);
        let long_overdue = now >= heard + period.max(HEARTBEAT) + CHECK_OVERDUE;
        (crowded_out && self.after_request) || (long_overdue && heard < self.request_answered)
    }
}
