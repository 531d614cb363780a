//! The host's side of the protocol as a deterministic state machine.
//!
//! A [`Session`] is handed bytes, requests and the time, and is asked what to
//! send, what happened and when to wake it. It does no I/O and reads no clock:
//! that is `reader`'s job. This file holds its phases and its recovery.

mod error;
mod handshake;
mod receiver;
mod request;
mod service;
mod settings;
mod slots;
mod wire;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;

pub use error::{Fault, RequestError};
pub use request::{CardId, Event, Request, Response, Ticket};
pub use settings::{DEFAULT_BAUD, HEARTBEAT, Medium, Settings};

use crate::proto::{Command, Identity, LinkStatus, Message, Notification, SetConfiguration};
use handshake::{Handshake, StartForm};
use receiver::Incoming;
use service::{Context, Service};
use settings::{CLOSE_LIMIT, RESET_PULSE, RESET_SETTLE, SERIAL_RETRY_DELAY};
use slots::{Power, Slots};
use wire::Wire;

/// A line that turns around can glitch for a byte or two. A longer run while a
/// reply is due may be that reply's header, and then its data, which a card
/// chooses, could pass for a frame.
const NOISE_TOLERATED: usize = 8;

/// A wait, named after what ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pause {
    Reconnect,
    ReleaseReset,
    /// The start-up string cuts this one short.
    Boot,
    Handshake,
}

#[derive(Debug)]
enum Phase {
    Paused(Pause, Instant),
    Connecting,
    Handshake(Handshake),
    Running(Service),
    Stopping,
    Closed,
}

#[derive(Debug)]
pub struct Session {
    phase: Phase,
    wire: Wire,
    slots: Slots,
    events: VecDeque<Event>,
    start_form: StartForm,
    /// The started coupler, until every slot has been asked and it is announced.
    unannounced: Option<Arc<Identity>>,
    tamper: u8,
    tickets: u64,
    close_by: Option<Instant>,
    /// The request that was on the wire at the stop. It fails once the link is closed.
    cut_short: Option<Ticket>,
}

impl Session {
    pub fn new(settings: Settings) -> Self {
        Self {
            phase: Phase::Connecting,
            wire: Wire::new(settings),
            slots: Slots::default(),
            events: VecDeque::from([Event::Connect]),
            start_form: StartForm::default(),
            unannounced: None,
            tamper: 0,
            tickets: 0,
            close_by: None,
            cut_short: None,
        }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The bytes to send. Take from the front what has been written, and only
    /// after the events, one of which may flush the link.
    pub fn output(&mut self) -> &mut BytesMut {
        &mut self.wire.output
    }

    /// When `handle_timeout` is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadline = || self.wire.deadline().map(|(at, _)| at);
        let next = match &self.phase {
            Phase::Paused(_, until) => Some(*until),
            Phase::Connecting | Phase::Closed => return None,
            Phase::Running(service) if self.wire.is_free() => {
                let check = service.next_check(&self.wire.settings, &self.slots);
                check.into_iter().chain(deadline()).min()
            }
            Phase::Handshake(_) | Phase::Running(_) | Phase::Stopping => deadline(),
        };
        next.into_iter().chain(self.close_by).min()
    }

    /// The card in a slot. Every slot is empty while the link is down.
    pub fn card(&self, slot: u8) -> Option<CardId> {
        let (card, _) = self.slots.card(slot).filter(|_| self.is_up())?;
        Some(card)
    }

    pub fn is_powered(&self, card: CardId) -> bool {
        matches!(self.slots.power(card), Some(Power::On | Power::Unclaimed))
    }

    /// Whether a coupler is answering and the link is on its way up.
    pub fn is_coming_up(&self) -> bool {
        match &self.phase {
            Phase::Handshake(handshake) => handshake.has_heard(),
            Phase::Running(_) => !self.is_up(),
            _ => false,
        }
    }

    /// Whether a request would be sent at once.
    pub fn is_idle(&self) -> bool {
        self.is_up() && self.wire.is_free()
    }

    /// Whether it has no more to do, though its last events may be unread.
    pub fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed)
    }

    fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Running(_)) && self.unannounced.is_none()
    }

    pub fn submit(&mut self, now: Instant, request: Request) -> Ticket {
        self.tickets += 1;
        let ticket = Ticket(self.tickets);
        let error = match (self.is_up(), &mut self.phase) {
            (_, Phase::Stopping | Phase::Closed) => RequestError::Closed,
            _ if self.close_by.is_some() => RequestError::Closed,
            (true, Phase::Running(service)) => {
                service.enqueue(ticket, request);
                self.advance(now);
                return ticket;
            }
            _ if request.card().is_some() => RequestError::CardGone,
            _ => RequestError::LinkDown,
        };
        self.events.push_back(Event::Done(ticket, Err(error)));
        ticket
    }

    /// Drops a request whose caller has gone, unless it has been sent already.
    pub fn cancel(&mut self, ticket: Ticket) {
        if let Phase::Running(service) = &mut self.phase
            && service.withdraw(ticket)
        {
            self.events
                .push_back(Event::Done(ticket, Err(RequestError::Closed)));
        }
    }

    /// The link that `Event::Connect` asked for is open.
    pub fn connected(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Connecting) {
            return;
        }
        // Opening a port raises its modem lines, which may hold the coupler in reset.
        if self.wire.settings.can_reset {
            self.pull_reset(now);
        } else {
            self.begin_handshake(now);
        }
    }

    /// The link could not be opened, or broke.
    pub fn link_failed(&mut self, now: Instant, cause: String) {
        if !matches!(
            self.phase,
            Phase::Paused(Pause::Reconnect, _) | Phase::Closed
        ) {
            self.recover(now, Fault::Link(cause));
        }
    }

    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        match self.phase {
            Phase::Handshake(_) | Phase::Running(_) | Phase::Stopping => {}
            Phase::Paused(Pause::Boot, _) => return self.watch_boot(now, bytes),
            _ => return,
        }
        let handled = self.wire.receiver.receive(now, bytes).and_then(|incoming| {
            incoming
                .into_iter()
                .try_for_each(|item| self.handle(now, item))
        });
        match handled {
            Ok(()) => self.advance(now),
            Err(fault) => self.recover(now, fault),
        }
    }

    /// Pass in what the link has received first, so that a late wake-up of the
    /// host is not blamed on the coupler.
    pub fn handle_timeout(&mut self, now: Instant) {
        match self.phase {
            Phase::Paused(pause, until) if until <= now => self.resume(now, pause),
            Phase::Paused(..) | Phase::Connecting | Phase::Closed => {}
            _ => match self.wire.deadline() {
                Some((at, fault)) if at <= now => self.recover(now, fault),
                _ => self.advance(now),
            },
        }
    }

    /// Powers the cards down and stops the coupler; ends with `Event::Closed`.
    pub fn close(&mut self, now: Instant) {
        match &mut self.phase {
            Phase::Running(service) => {
                service.fail_queued(&RequestError::Closed, &mut self.events);
                self.close_by.get_or_insert(now + CLOSE_LIMIT);
                self.advance(now);
            }
            // The start may have arrived.
            Phase::Handshake(handshake) if handshake.has_all_descriptors() => self.stop(now),
            Phase::Stopping | Phase::Closed => {}
            _ => self.finish(),
        }
    }

    fn handle(&mut self, now: Instant, incoming: Incoming) -> Result<(), Fault> {
        let running = matches!(self.phase, Phase::Running(_));
        let message = match incoming {
            Incoming::StartupString => return Err(Fault::Restarted),
            Incoming::Noise(run) if run > NOISE_TOLERATED && running && self.wire.is_waiting() => {
                return Err(Fault::Noise);
            }
            Incoming::Noise(_) | Incoming::Message(Message::HardwareError) => {
                self.slots.doubt();
                return Ok(());
            }
            Incoming::Message(Message::Notify(notification)) => {
                self.on_notification(now, &notification);
                return Ok(());
            }
            // Left over from before the recovery.
            Incoming::Message(Message::Bulk(_)) if !running => return Ok(()),
            Incoming::Message(message) => message,
            // It stands for a status that ASCII cannot send (§6.5), and may refuse a start.
            Incoming::Nak => match &self.phase {
                Phase::Handshake(handshake) if handshake.has_all_descriptors() => {
                    Message::Status(LinkStatus::PROTOCOL_ERROR)
                }
                _ => return Err(Fault::Nak),
            },
        };
        let Some(answer) = self.wire.accept(now, message)? else {
            return Ok(());
        };
        let (wire, slots, events) = (&mut self.wire, &mut self.slots, &mut self.events);
        match &mut self.phase {
            Phase::Handshake(handshake) => {
                if handshake.on_answer(now, wire, &mut self.start_form, &answer)? {
                    let identity = std::mem::take(&mut handshake.identity);
                    self.begin_service(now, identity);
                }
            }
            Phase::Running(service) => {
                service.on_answer(
                    &mut Context {
                        now,
                        wire,
                        slots,
                        events,
                    },
                    answer,
                )?;
            }
            _ => self.finish(),
        }
        Ok(())
    }

    fn on_notification(&mut self, now: Instant, notification: &Notification) {
        if notification.tamper != self.tamper && !matches!(self.phase, Phase::Closed) {
            self.tamper = notification.tamper;
            self.events.push_back(Event::Tamper(self.tamper));
        }
        for (slot, notice) in (0..=u8::MAX).zip(notification.slots()) {
            self.slots
                .on_notice(now, slot, notice, self.wire.is_waiting());
        }
    }

    /// Announces what has changed and sends the next command.
    fn advance(&mut self, now: Instant) {
        let Phase::Running(service) = &mut self.phase else {
            return;
        };
        let (wire, slots, events) = (&mut self.wire, &mut self.slots, &mut self.events);
        if let Some(identity) = self.unannounced.take_if(|_| slots.all_asked()) {
            events.push_back(Event::Up(identity));
        }
        if self.unannounced.is_none() && slots.take_changed() {
            events.push_back(Event::CardsChanged);
        }
        let mut cx = Context {
            now,
            wire,
            slots,
            events,
        };
        match (self.close_by, cx.slots.any_powered()) {
            (Some(by), _) if by <= now => self.stop(now),
            _ if !cx.wire.is_free() => {}
            (None, _) => service.dispatch(&mut cx),
            (Some(_), Some(card)) => service.power_off(&mut cx, card),
            (Some(_), None) => self.stop(now),
        }
    }

    fn begin_handshake(&mut self, now: Instant) {
        self.events.push_back(Event::Flush);
        self.phase = Phase::Handshake(Handshake::begin(now, &mut self.wire));
    }

    /// A card that was there before the start may never be announced, so the
    /// slots start out unknown and are asked one by one.
    fn begin_service(&mut self, now: Instant, identity: Identity) {
        if self.wire.settings.identify_only {
            self.events.push_back(Event::Up(Arc::new(identity)));
            return self.finish();
        }
        let capabilities = identity.capabilities;
        self.wire.receiver.set_max_data(capabilities.max_reply());
        self.slots.reset(capabilities.slots);
        self.unannounced = Some(Arc::new(identity));
        self.phase = Phase::Running(Service::new(now, capabilities.max_command));
    }

    /// §2.6.2, §2.6.3, §3.6.2, §4.5.2 and §4.5.3.
    fn recover(&mut self, now: Instant, fault: Fault) {
        let is_quick =
            self.wire.settings.can_reset && self.is_up() && !matches!(fault, Fault::Link(_));
        let closing = self.close_by.is_some() || matches!(self.phase, Phase::Stopping);
        if let Phase::Handshake(handshake) = &self.phase {
            handshake.on_fault(&mut self.start_form);
        }
        // Even a serial port: nothing else takes a command back from a USB adapter's queue.
        self.events.push_back(Event::Disconnect);
        if !closing {
            self.events.push_back(Event::Down(fault.clone()));
        }
        if let Some(ticket) = self.end_service(&RequestError::LinkDown) {
            let lost = Err(RequestError::LinkLost(fault));
            self.events.push_back(Event::Done(ticket, lost));
        }
        self.wire.reset();
        if closing {
            self.finish();
        } else if is_quick {
            self.resume(now, Pause::Reconnect);
        } else {
            self.phase = Phase::Paused(Pause::Reconnect, now + self.wire.settings.retry_delay());
        }
    }

    /// Fails the queued requests, and returns the one that has been sent.
    fn end_service(&mut self, queued: &RequestError) -> Option<Ticket> {
        self.slots.reset(0);
        let Phase::Running(service) = &mut self.phase else {
            return None;
        };
        self.events.push_back(Event::CardsChanged);
        service.fail_queued(queued, &mut self.events);
        service.take_sent()
    }

    fn pull_reset(&mut self, now: Instant) {
        self.events
            .extend([Event::Reset { hold: true }, Event::Flush]);
        self.phase = Phase::Paused(Pause::ReleaseReset, now + RESET_PULSE);
    }

    fn watch_boot(&mut self, now: Instant, bytes: &[u8]) {
        if self.wire.receiver.finds_startup_string(bytes) {
            self.phase = Phase::Paused(Pause::Handshake, now + RESET_SETTLE);
        }
    }

    fn resume(&mut self, now: Instant, pause: Pause) {
        match pause {
            Pause::Reconnect => {
                self.events.push_back(Event::Connect);
                self.phase = Phase::Connecting;
            }
            // Without the start-up string, this becomes the ordinary recovery.
            Pause::ReleaseReset => {
                self.events.push_back(Event::Reset { hold: false });
                self.phase = Phase::Paused(Pause::Boot, now + SERIAL_RETRY_DELAY);
            }
            Pause::Boot | Pause::Handshake => self.begin_handshake(now),
        }
    }

    fn stop(&mut self, now: Instant) {
        self.cut_short = self.end_service(&RequestError::Closed);
        self.close_by = None;
        self.wire
            .send(now, Command::SetConfiguration(SetConfiguration::STOP));
        self.phase = Phase::Stopping;
    }

    fn finish(&mut self) {
        if !matches!(self.phase, Phase::Closed) {
            self.wire.reset();
            let failed = |ticket| Event::Done(ticket, Err(RequestError::Closed));
            self.events.push_back(Event::Disconnect);
            self.events.extend(self.cut_short.take().map(failed));
            self.events.push_back(Event::Closed);
            self.phase = Phase::Closed;
        }
    }
}
