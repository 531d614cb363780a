//! Schedules the session's checks: polls of a slot's status, and heartbeats.
//!
//! Checks find the card movements that no notification reports, and a link that has died. They
//! normally wait for a gap between requests, but go first when requests have crowded them out.

use std::time::{Duration, Instant};

use crate::proto::Duplex;
use crate::session::Settings;
use crate::session::settings::{CHECK_OVERDUE, HEARTBEAT, POLL_HOLD_OFF, POLL_OVERDUE};
use crate::session::slots::Slots;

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
        self.answered = now;
        self.after_request = to_request;
        if to_request {
            self.request_answered = now;
        }
    }

    /// Returns when the next check is due, if no request comes first.
    pub fn next(&self, settings: &Settings, slots: &Slots) -> Option<Instant> {
        let (_, Some(heard)) = slots.stalest() else {
            // A slot's status is unknown. Asking again waits a moment, or a line that glitches
            // after every frame would never rest.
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
        if self.after_request {
            return Some(due.max(self.answered + POLL_HOLD_OFF));
        }
        Some(due)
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
