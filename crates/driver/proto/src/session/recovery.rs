//! Leads from a fault to the next attempt (§2.6.2, §2.6.3, §3.6.2, §4.5.2 and §4.5.3).
//!
//! The link is closed before any caller hears of the fault, so that a command which is reported as
//! failed is no longer on its way. The session then waits, and connects again. Where the host has
//! a reset line, each new link begins with a reset of the coupler.

use std::time::Instant;

use super::medium::SERIAL_RETRY_DELAY;
use super::settings::{RESET_PULSE, RESET_SETTLE};
use super::{Event, Fault, Pause, Phase, RequestError, Session};

impl Session {
    pub(super) fn recover(&mut self, now: Instant, fault: Fault) {
        let mut fault = match self.in_handshake(now, |handshake, cx| handshake.survive(cx, &fault))
        {
            Some(Ok(())) => return,
            Some(Err(other)) => other,
            None => fault,
        };
        let link_broke = matches!(fault, Fault::Link(_));
        if let Phase::Handshake(handshake) = &self.phase {
            // A silent coupler may be at the other baud rate, which is tried on the same link.
            if !link_broke
                && !handshake.has_heard()
                && let Some(baud) = self.rates.other()
            {
                self.set_baud(baud);
                return self.begin_handshake(now);
            }
            fault = handshake.on_fault(&mut self.history, fault);
            // Telnet is blamed only after a failure, since the ASCII framing does get through Telnet.
            if self.wire.settings.medium.may_speak_telnet && self.wire.receiver.opened_as_telnet() {
                fault = Fault::Telnet;
            }
        }
        if let Some(baud) = self.rates.on_fault(link_broke) {
            fault = Fault::FastBaud(baud);
        }
        // A reset takes the place of the wait that would otherwise let the coupler recover.
        let resets_at_once = self.wire.settings.can_reset && self.is_up() && !link_broke;
        let is_closing = self.is_closing();
        let (pause, delay) = match fault {
            Fault::Key(_, Some(delay)) => (Pause::RetryKey, delay),
            _ => (Pause::Reconnect, self.wire.settings.medium.retry_delay),
        };
        self.authentication = None;
        self.tamper = None;
        // Even a serial port is closed: nothing else takes a command back from a USB adapter's queue.
        self.events.push_back(Event::Disconnect);
        if !is_closing {
            self.events.push_back(Event::Down(fault.clone()));
        }
        if let Some(ticket) = self.end_service(&RequestError::LinkDown) {
            let lost = Err(RequestError::LinkLost(fault));
            self.events.push_back(Event::Done(ticket, lost));
        }
        self.wire.reset();
        if is_closing {
            self.finish();
        } else if resets_at_once {
            self.resume(now, Pause::Reconnect);
        } else {
            self.phase = Phase::Paused(pause, now + delay);
        }
    }

    pub(super) fn pull_reset(&mut self, now: Instant) {
        self.events
            .extend([Event::Reset { hold: true }, Event::Flush]);
        self.phase = Phase::Paused(Pause::ReleaseReset, now + RESET_PULSE);
    }

    /// Lets the coupler start. If no start-up string comes, the handshake begins after the usual delay.
    pub(super) fn release_reset(&mut self, now: Instant) {
        self.events.push_back(Event::Reset { hold: false });
        self.phase = Phase::Paused(Pause::Boot, now + SERIAL_RETRY_DELAY);
    }

    /// Takes the bytes that arrive while the coupler starts, and looks for its start-up string.
    pub(super) fn watch_boot(&mut self, now: Instant, bytes: &[u8]) {
        if self.wire.receiver.finds_startup_string(bytes) {
            self.phase = Phase::Paused(Pause::Handshake, now + RESET_SETTLE);
        }
    }
}
