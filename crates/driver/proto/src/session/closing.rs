//! Leaves the coupler as it was found: cards off, at its base rate, and stopped.

use std::time::Instant;

use super::settings::{BAUD_SETTLE, CLOSE_LIMIT};
use super::{Event, Pause, Phase, RequestError, Session};
use crate::proto::{Command, Message, Op, SetConfiguration, switch_baud};

impl Session {
    /// Ends with `Event::Closed`.
    pub fn close(&mut self, now: Instant) {
        match &mut self.phase {
            Phase::Running(_) => {
                self.close_by.get_or_insert(now + CLOSE_LIMIT);
                self.advance(now);
            }
            Phase::Handshake(handshake) if handshake.may_have_started() => self.stop(now),
            Phase::Paused(pause @ Pause::Service, _) => *pause = Pause::Stop,
            Phase::Paused(Pause::Stop, _) | Phase::Slowing | Phase::Stopping | Phase::Closed => {}
            _ => self.finish(),
        }
    }

    pub(super) fn is_closing(&self) -> bool {
        use Phase::{Closed, Paused, Slowing, Stopping};
        self.close_by.is_some()
            || matches!(
                self.phase,
                Paused(Pause::Stop, _) | Slowing | Stopping | Closed
            )
    }

    /// The next host may not know of `fast_baud`. The wire must be free.
    pub(super) fn slow_down_and_stop(&mut self, now: Instant) {
        if !self.rates.is_fast() {
            return self.stop(now);
        }
        self.end_service(&RequestError::Closed);
        self.wire
            .send_bulk(now, Op::Escape, 0, switch_baud(self.rates.base()));
        self.phase = Phase::Slowing;
    }

    pub(super) fn on_slowed(&mut self, now: Instant, reply: &Message) {
        if matches!(reply, Message::Bulk(reply) if reply.data.starts_with(&[0x00])) {
            self.set_baud(self.rates.base());
        }
        self.close_by = None;
        self.phase = Phase::Paused(Pause::Stop, now + BAUD_SETTLE);
    }

    pub(super) fn stop(&mut self, now: Instant) {
        self.cut_short = self.end_service(&RequestError::Closed);
        self.close_by = None;
        self.wire
            .send(now, Command::SetConfiguration(SetConfiguration::STOP));
        self.phase = Phase::Stopping;
    }

    pub(super) fn finish(&mut self) {
        if !matches!(self.phase, Phase::Closed) {
            self.wire.reset();
            self.authentication = None;
            let failed = |ticket| Event::Done(ticket, Err(RequestError::Closed));
            self.events.push_back(Event::Disconnect);
            self.events.extend(self.cut_short.take().map(failed));
            self.events.push_back(Event::Closed);
            self.phase = Phase::Closed;
        }
    }
}
