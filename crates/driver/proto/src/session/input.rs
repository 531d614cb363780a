//! What each thing that the coupler sends means in each phase.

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
        let incoming = self.wire.receiver.receive(now, bytes, &mut self.wire.trace);
        let handled = incoming.and_then(|incoming| {
            incoming
                .into_iter()
                .try_for_each(|item| self.handle(now, item))
        });
        match handled {
            Ok(()) => self.advance(now),
            Err(fault) => self.recover(now, fault),
        }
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
            // Left over from before the recovery.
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
        let (wire, slots, events) = (&mut self.wire, &mut self.slots, &mut self.events);
        match &mut self.phase {
            Phase::Running(service) => {
                return service.on_answer(
                    &mut Context {
                        now,
                        wire,
                        slots,
                        sight: &mut self.sight,
                        events,
                    },
                    answer,
                );
            }
            Phase::Handshake(_) => {
                let step = self.in_handshake(now, |it, cx| Some(it.on_answer(cx, &answer)));
                return step.unwrap_or(Ok(()));
            }
            Phase::Slowing => self.on_slowed(now, &answer.reply),
            _ => self.finish(),
        }
        Ok(())
    }

    fn on_notification(&mut self, now: Instant, notification: &Notification) {
        let tamper = notification.tamper;
        if self.wire.settings.carries_tamper() && self.tamper.replace(tamper) != Some(tamper) {
            self.events.push_back(Event::Tamper(tamper));
        }
        for (slot, notice) in (0..=u8::MAX).zip(notification.slots()) {
            self.slots
                .on_notice(now, slot, notice, self.wire.is_waiting());
        }
    }
}
