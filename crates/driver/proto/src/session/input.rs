//! Takes the bytes that the link has received, and routes each message by the session's phase.
//!
//! A notification goes to the slots. A reply goes to the handshake, the service or the closing,
//! whichever sent the command. Anything that casts doubt on the link starts the recovery.

use std::time::Instant;

use super::receiver::Incoming;
use super::service::Context;
use super::{Event, Fault, Pause, Phase, Session};
use crate::proto::{Message, Notification};

/// A line that turns around can glitch for a byte or two. A longer run while a
/// reply is due may be that reply's header, and then its data, which a card
/// chooses, could pass for a frame.
const NOISE_TOLERATED: usize = 8;

impl Session {
    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        match self.phase {
            Phase::Handshake(_) | Phase::Running(_) | Phase::Slowing | Phase::Stopping => {}
            Phase::Paused(Pause::Boot, _) => return self.watch_boot(now, bytes),
            _ => return,
        }
        match self.decode_and_handle(now, bytes) {
            Ok(()) => self.advance(now),
            Err(fault) => self.recover(now, fault),
        }
    }

    fn decode_and_handle(&mut self, now: Instant, bytes: &[u8]) -> Result<(), Fault> {
        let decoded = self
            .wire
            .receiver
            .receive(now, bytes, &mut self.wire.trace)?;
        for incoming in decoded {
            self.handle(now, incoming)?;
        }
        Ok(())
    }

    fn handle(&mut self, now: Instant, incoming: Incoming) -> Result<(), Fault> {
        let running = matches!(self.phase, Phase::Running(_));
        let takes_bulk = match &self.phase {
            Phase::Handshake(handshake) => handshake.awaits_bulk_reply(),
            Phase::Running(_) | Phase::Slowing => true,
            Phase::Stopping => false,
            // An earlier frame of the same read has ended the phase.
            Phase::Paused(..) | Phase::Connecting | Phase::Closed => return Ok(()),
        };
        let message = match incoming {
            Incoming::StartupString => return Err(Fault::Restarted),
            Incoming::Noise(run) if run > NOISE_TOLERATED && running && self.wire.is_waiting() => {
                return Err(Fault::Noise);
            }
            Incoming::Noise(_) | Incoming::Message(Message::OtherNotice(_)) => {
                self.slots.doubt();
                return Ok(());
            }
            Incoming::Message(Message::Notify(notification)) => {
                self.on_notification(now, &notification);
                return Ok(());
            }
            // This reply is left over from before the recovery.
            Incoming::Message(Message::Bulk(_) | Message::Sealed(_)) if !takes_bulk => {
                return Ok(());
            }
            Incoming::Message(message) => message,
            Incoming::Nak => {
                let step = self.in_handshake(now, |handshake, cx| Some(handshake.on_nak(cx)));
                return step.unwrap_or(Err(Fault::Nak));
            }
        };
        let Some(answer) = self.wire.accept(now, message)? else {
            return Ok(());
        };
        self.rates.on_answer();
        match &mut self.phase {
            Phase::Running(service) => {
                let mut cx = Context {
                    now,
                    wire: &mut self.wire,
                    slots: &mut self.slots,
                    unblinder: &mut self.unblinder,
                    events: &mut self.events,
                };
                return service.on_answer(&mut cx, answer);
            }
            Phase::Handshake(_) => {
                let step =
                    self.in_handshake(now, |handshake, cx| Some(handshake.on_answer(cx, &answer)));
                return step.unwrap_or(Ok(()));
            }
            Phase::Slowing => self.on_slowed(now, &answer.reply),
            _ => self.finish(),
        }
        Ok(())
    }

    fn on_notification(&mut self, now: Instant, notification: &Notification) {
        let tamper = notification.tamper;
        if self.wire.settings.carries_tamper() && self.tamper != Some(tamper) {
            self.tamper = Some(tamper);
            self.events.push_back(Event::Tamper(tamper));
        }
        for (slot, notice) in (0..=u8::MAX).zip(notification.slots()) {
            self.slots
                .on_notice(now, slot, notice, self.wire.is_waiting());
        }
    }
}
