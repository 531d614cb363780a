//! The host's side of the protocol as a deterministic state machine.
//!
//! A [`Session`] is handed bytes, requests and the time, and is asked what to
//! send, what happened and when to wake it. It does no I/O and reads no clock:
//! that is `reader`'s job. This file holds its phases.

mod checks;
mod closing;
mod error;
mod handshake;
mod input;
mod job;
mod key_attempts;
mod key_use;
mod medium;
mod rates;
mod receiver;
mod recovery;
mod request;
mod service;
mod settings;
mod settle;
mod sight;
mod slots;
mod trace;
mod wire;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;

pub use error::{Fault, KeyTrouble, RequestError};
pub use key_attempts::{KeyAttempts, Refusal};
pub use medium::Medium;
pub use request::{CardId, Event, Request, Response, Ticket};
pub use settings::{DEFAULT_BAUD, HEARTBEAT, LinkInfo, Settings};
pub use slots::is_contactless;
pub use trace::{TraceBuffer, Traffic};

use crate::cause::Trouble;
use crate::proto::{Authentication, Blinding, Identity, ManualSlots};
use handshake::{Experience, Handshake, Progress};
use job::Job;
use rates::Rates;
use service::{Context, Service};
use settings::BAUD_SETTLE;
use sight::Sight;
use slots::{Power, Slots};
use wire::Wire;

/// A wait, named after what ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pause {
    Reconnect,
    /// Likewise, but after a refused key.
    RetryKey,
    ReleaseReset,
    /// The start-up string cuts this one short.
    Boot,
    Handshake,
    /// These two follow a change of rate.
    Service,
    Stop,
}

#[derive(Debug)]
enum Phase {
    Paused(Pause, Instant),
    Connecting,
    Handshake(Handshake),
    Running(Box<Service>),
    /// Before the stop, the coupler is told to go back to its base rate.
    Slowing,
    Stopping,
    Closed,
}

#[derive(Debug)]
pub struct Session {
    phase: Phase,
    wire: Wire,
    slots: Slots,
    sight: Sight,
    /// How many links in a row have ended on an escape that the service sent of its own accord.
    fatal_escapes: u8,
    events: VecDeque<Event>,
    experience: Experience,
    rates: Rates,
    authentication: Option<Authentication>,
    /// The started coupler, until every slot has been asked and it is announced.
    unannounced: Option<Arc<Identity>>,
    /// As the coupler last told it on this link.
    tamper: Option<u8>,
    tickets: u64,
    close_by: Option<Instant>,
    /// The request that was on the wire at the stop. It fails once the link is closed.
    cut_short: Option<Ticket>,
}

impl Session {
    pub fn new(settings: Settings) -> Self {
        Self {
            phase: Phase::Connecting,
            rates: Rates::new(&settings),
            wire: Wire::new(settings),
            slots: Slots::default(),
            sight: Sight::default(),
            fatal_escapes: 0,
            events: VecDeque::from([Event::Connect]),
            experience: Experience::default(),
            authentication: None,
            unannounced: None,
            tamper: None,
            tickets: 0,
            close_by: None,
            cut_short: None,
        }
    }

    /// Keeps this session's card ids apart from those of another.
    pub fn number_cards_after(&mut self, number: u64) {
        self.slots.number_cards_after(number);
    }

    /// Changes the timeouts and `escapes`, for commands not yet sent. All else must be as it was.
    pub fn adjust(&mut self, now: Instant, settings: Settings) {
        self.wire.settings = settings;
        self.advance(now);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The bytes to send. Take from the front what has been written, and only
    /// after the events, one of which may flush the link.
    pub fn output(&mut self) -> &mut BytesMut {
        &mut self.wire.output
    }

    pub fn trace_buffer(&mut self) -> &mut TraceBuffer {
        &mut self.wire.trace
    }

    /// The rate that the serial port is at.
    pub fn baud(&self) -> Option<u32> {
        (self.wire.settings.medium.has_rate).then(|| self.rates.current())
    }

    /// `fast_baud`, if it is set and not in force.
    pub fn unused_fast_baud(&self) -> Option<u32> {
        self.rates.unused()
    }

    pub fn manual_slots(&self) -> ManualSlots {
        self.wire.link_info.manual_slots
    }

    /// The slots that a command has kept from seeing cards.
    pub fn blinded(&self) -> Vec<(u8, Blinding)> {
        self.sight.blinded()
    }

    /// When `handle_timeout` is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadline = || self.wire.deadline().map(|(at, _)| at);
        let next = match &self.phase {
            Phase::Paused(_, until) => Some(*until),
            Phase::Connecting | Phase::Closed => return None,
            Phase::Running(service) => {
                let may_dispatch = self.wire.is_free();
                let dispatch = may_dispatch.then(|| service.next_dispatch(&self.wire, &self.slots));
                let unblind = self.sight.next_due(&self.wire.settings);
                let times = [
                    unblind.filter(|_| may_dispatch && self.close_by.is_none()),
                    dispatch.flatten(),
                    service.next_release(&self.wire),
                    deadline(),
                ];
                times.into_iter().flatten().min()
            }
            Phase::Handshake(_) | Phase::Slowing | Phase::Stopping => deadline(),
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
            Phase::Paused(Pause::Service, _) | Phase::Running(_) => !self.is_up(),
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
        let is_closing = self.is_closing();
        let error = match (self.is_up(), &mut self.phase) {
            _ if is_closing => RequestError::Closed,
            (true, Phase::Running(service)) => {
                service.enqueue(Job::new(ticket, request, &self.slots));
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
        let can_reset = self.wire.settings.can_reset;
        let baud = self.rates.begin_attempt(can_reset);
        // A port opens at the base rate.
        self.rates.set(self.rates.base());
        self.set_baud(baud);
        // Opening a port raises its modem lines, which may hold the coupler in reset.
        if can_reset {
            self.pull_reset(now);
        } else {
            self.begin_handshake(now);
        }
    }

    /// The link could not be opened, or broke.
    pub fn link_failed(&mut self, now: Instant, cause: Trouble) {
        if !matches!(
            self.phase,
            Phase::Paused(Pause::Reconnect | Pause::RetryKey, _) | Phase::Closed
        ) {
            self.recover(now, Fault::Link(cause));
        }
    }

    /// Pass in what the link has received first, so that a late wake-up of the
    /// host is not blamed on the coupler.
    pub fn handle_timeout(&mut self, now: Instant) {
        match self.phase {
            Phase::Paused(pause, until) if until <= now => self.resume(now, pause),
            Phase::Paused(..) | Phase::Connecting | Phase::Closed => {}
            Phase::Slowing if self.close_by.is_some_and(|by| by <= now) => self.stop(now),
            _ => match self.wire.deadline() {
                Some((at, fault)) if at <= now => self.recover(now, fault),
                _ => self.advance(now),
            },
        }
    }

    /// Lets the handshake take a step. `None` if there is no handshake, or it takes none.
    fn in_handshake(
        &mut self,
        now: Instant,
        step: impl FnOnce(
            &mut Handshake,
            &mut handshake::Context<'_>,
        ) -> Option<Result<Progress, Fault>>,
    ) -> Option<Result<(), Fault>> {
        let Phase::Handshake(handshake) = &mut self.phase else {
            return None;
        };
        let mut cx = handshake::Context {
            now,
            wire: &mut self.wire,
            experience: &mut self.experience,
            rates: &self.rates,
            authentication: &mut self.authentication,
        };
        let progress = match step(handshake, &mut cx)? {
            Ok(Progress::Going) => return Some(Ok(())),
            Ok(progress) => progress,
            Err(fault) => return Some(Err(fault)),
        };
        let identity = Arc::new(std::mem::take(&mut handshake.identity));
        if self.wire.settings.identify_only {
            self.events.push_back(Event::Up(identity));
            self.finish();
            return Some(Ok(()));
        }
        self.unannounced = Some(identity);
        if let Progress::Switched(baud) = progress {
            self.set_baud(baud);
            self.rates.switched_up();
            self.phase = Phase::Paused(Pause::Service, now + BAUD_SETTLE);
        } else {
            self.begin_service(now);
        }
        Some(Ok(()))
    }

    /// Announces what has changed and sends the next command.
    fn advance(&mut self, now: Instant) {
        let Phase::Running(service) = &mut self.phase else {
            return;
        };
        let (wire, slots, events) = (&mut self.wire, &mut self.slots, &mut self.events);
        if let Some(identity) = self.unannounced.take_if(|_| slots.all_asked()) {
            self.fatal_escapes = 0;
            events.push_back(Event::Up(identity));
        }
        if self.unannounced.is_none() && slots.take_changed() {
            events.push_back(Event::CardsChanged);
        }
        let mut cx = Context {
            now,
            wire,
            slots,
            sight: &mut self.sight,
            events,
        };
        service.release_callers(&mut cx);
        if self.close_by.is_some() {
            service.fail_queued(&RequestError::Closed, cx.events);
        }
        match (self.close_by, cx.slots.any_powered()) {
            (Some(by), _) if by <= now => self.stop(now),
            _ if !cx.wire.is_free() => {}
            (None, _) => service.dispatch(&mut cx),
            (Some(_), Some(card)) => service.power_off(&mut cx, card),
            (Some(_), None) => self.slow_down_and_stop(now),
        }
    }

    fn begin_handshake(&mut self, now: Instant) {
        self.events.push_back(Event::Flush);
        self.phase = Phase::Handshake(Handshake::begin(now, &mut self.wire));
    }

    /// A card that was there before the start may never be announced, so the
    /// slots start out unknown and are asked one by one.
    fn begin_service(&mut self, now: Instant) {
        let identity = self.unannounced.as_ref();
        let capabilities = identity.map(|it| it.capabilities).unwrap_or_default();
        self.wire.receiver.set_max_data(capabilities.max_reply());
        self.slots.reset(capabilities.slots);
        let mut service = Box::new(Service::new(now, capabilities.max_command));
        self.sight.on_new_link(&self.wire.settings);
        // A coupler may refuse an escape by silence or by hanging up, and must still come up.
        if self.fatal_escapes >= 2 {
            service.skip_class();
            self.sight.skip_undoing();
        }
        self.phase = Phase::Running(service);
    }

    /// Fails the queued requests, and returns the one that has been sent.
    fn end_service(&mut self, queued: &RequestError) -> Option<Ticket> {
        self.slots.reset(0);
        let Phase::Running(service) = &mut self.phase else {
            return None;
        };
        let was_fatal = service.awaits_own_escape();
        self.fatal_escapes = self.fatal_escapes.saturating_add(was_fatal.into());
        self.events.push_back(Event::CardsChanged);
        service.fail_queued(queued, &mut self.events);
        service.take_sent()
    }

    fn set_baud(&mut self, baud: u32) {
        if baud != self.rates.current() {
            self.events.push_back(Event::Baud(baud));
        }
        self.rates.set(baud);
        self.wire.link_info.baud = baud;
    }

    fn resume(&mut self, now: Instant, pause: Pause) {
        match pause {
            Pause::Reconnect | Pause::RetryKey => {
                self.events.push_back(Event::Connect);
                self.phase = Phase::Connecting;
            }
            Pause::ReleaseReset => self.release_reset(now),
            Pause::Boot | Pause::Handshake => self.begin_handshake(now),
            Pause::Service => {
                self.forget_input();
                self.begin_service(now);
                self.advance(now);
            }
            Pause::Stop => {
                self.forget_input();
                self.stop(now);
            }
        }
    }

    /// What arrived while the two ends were at different rates is garbage.
    fn forget_input(&mut self) {
        self.events.push_back(Event::Flush);
        self.wire.forget_input();
    }
}
