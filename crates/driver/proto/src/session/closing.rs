//! Ends a session, and leaves the coupler as the next host expects to find it.
//!
//! The steps are: power the cards off, go back to the base baud rate, stop the coupler, and close
//! the link. Each has a deadline, so that a silent coupler cannot hold up pcscd's exit.

use std::time::Instant;

use super::settings::{BAUD_SETTLE, CLOSE_LIMIT};
use super::{Event, Pause, Phase, RequestError, Session};
use crate::proto::{Command, Message, Op, SetConfiguration, switch_baud};

impl Session {
    /// Begins to close the session. `Event::Closed` tells when that is done.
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

    /// Returns to the base baud rate before the stop, since the next host may not know of
    /// `fast_baud`. The wire must be free.
    pub(super) fn slow_down_and_stop(&mut self, now: Instant) {
        if !self.rates.is_fast() {
            return self.stop(now);
        }
        self.end_service(&RequestError::Closed);
        self.wire
            .send_bulk(now, Op::Escape, 0, switch_baud(self.rates.base()));
        self.phase = Phase::Slowing;
    }

    /// Takes the reply to the change of rate. A status byte of zero means that the coupler agrees.
    pub(super) fn on_slowed(&mut self, now: Instant, reply: &Message) {
        if matches!(reply, Message::Bulk(reply) if reply.data.starts_with(&[0x00])) {
            self.set_baud(self.rates.base());
        }
        self.close_by = None;
        self.phase = Phase::Paused(Pause::Stop, now + BAUD_SETTLE);
    }

    /// Tells the coupler to stop, without waiting for a command that is pending.
    pub(super) fn stop(&mut self, now: Instant) {
        self.cut_short = self.end_service(&RequestError::Closed);
        self.close_by = None;
        self.wire
            .send(now, Command::SetConfiguration(SetConfiguration::STOP));
        self.phase = Phase::Stopping;
    }

    /// Closes the link, and sends the last events.
    pub(super) fn finish(&mut self) {
        if self.is_closed() {
            return;
        }
        self.wire.reset();
        self.authentication = None;
        self.events.push_back(Event::Disconnect);
        if let Some(ticket) = self.cut_short.take() {
            self.events
                .push_back(Event::Done(ticket, Err(RequestError::Closed)));
        }
        self.events.push_back(Event::Closed);
        self.phase = Phase::Closed;
    }
}
