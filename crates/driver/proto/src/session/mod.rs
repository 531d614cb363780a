//! The host's side of the protocol as a deterministic state machine.
//!
//! A [`Session`] is handed bytes, requests and the time, and is asked what to send, what happened
//! and when to wake it. It does no I/O and reads no clock, so that its timing can be tested on a
//! simulated clock. `reader` runs it on a real link.
//!
//! A link goes through the phases of connecting, `handshake`, `service` and `closing`. A fault in
//! any of them leads through `recovery` to the next attempt. This file holds the session's state,
//! its public calls, and the moves from one phase to the next.

mod closing;
mod error;
mod handshake;
mod input;
mod key_attempts;
mod medium;
mod rates;
mod receiver;
mod recovery;
mod request;
mod service;
mod settings;
mod slots;
mod trace;
mod unblind;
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
use handshake::{AttemptHistory, Handshake, Progress};
use rates::Rates;
use service::{Context, Job, Service};
use settings::BAUD_SETTLE;
use slots::{Power, Slots};
use unblind::Unblinder;
use wire::Wire;

/// After this many links in a row have ended on an escape of the session's own, the next link
/// does without those escapes.
const MAX_FATAL_ESCAPES: u8 = 2;

/// A timed wait, named after the step that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pause {
    /// The link is closed after a fault.
    Reconnect,
    /// The link is closed after the coupler refused the key.
    RetryKey,
    /// The coupler is held in reset.
    ReleaseReset,
    /// The coupler is starting after a reset. Its start-up string ends this wait early.
    Boot,
    /// The coupler has sent its start-up string, and is not yet ready for a command.
    Handshake,
    /// The coupler is changing to the fast baud rate.
    Service,
    /// The coupler is changing its baud rate, and the session is closing.
    Stop,
}

#[derive(Debug)]
enum Phase {
    Paused(Pause, Instant),
    Connecting,
    Handshake(Handshake),
    Running(Box<Service>),
    /// The session is closing, and has told the coupler to go back to its base baud rate.
    Slowing,
    /// The session is closing, and has told the coupler to stop.
    Stopping,
    Closed,
}

/// The host's state for one coupler. It lasts through any number of links.
#[derive(Debug)]
pub struct Session {
    phase: Phase,
    wire: Wire,
    slots: Slots,
    unblinder: Unblinder,
    /// How many links in a row have ended on an escape that the service sent of its own accord.
    fatal_escapes: u8,
    events: VecDeque<Event>,
    history: AttemptHistory,
    rates: Rates,
    authentication: Option<Authentication>,
    /// The identity of a started coupler. `Event::Up` takes it once every slot's status is known.
    unannounced: Option<Arc<Identity>>,
    /// The state of the tamper switches, as the coupler last reported it on this link.
    tamper: Option<u8>,
    /// How many tickets have been given out.
    tickets: u64,
    /// While the session is closing, this is when it stops waiting for cards to power off.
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
            unblinder: Unblinder::default(),
            fatal_escapes: 0,
            events: VecDeque::from([Event::Connect]),
            history: AttemptHistory::default(),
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

    /// Changes the timeouts and `escapes` for later commands. No other setting may differ.
    pub fn adjust(&mut self, now: Instant, settings: Settings) {
        self.wire.settings = settings;
        self.advance(now);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Returns the bytes to send. The caller removes from the front what it has written. It must
    /// handle the events first, since one of them may flush the link.
    pub fn output(&mut self) -> &mut BytesMut {
        &mut self.wire.output
    }

    pub fn trace_buffer(&mut self) -> &mut TraceBuffer {
        &mut self.wire.trace
    }

    /// The rate that the serial port is at.
    pub fn baud(&self) -> Option<u32> {
        let has_rate = self.wire.settings.medium.has_rate;
        has_rate.then(|| self.rates.current())
    }

    /// Returns `fast_baud` if it is configured but the line is not at that rate.
    pub fn unused_fast_baud(&self) -> Option<u32> {
        self.rates.unused()
    }

    pub fn manual_slots(&self) -> ManualSlots {
        self.wire.link_info.manual_slots
    }

    /// The slots that a command has kept from seeing cards.
    pub fn blinded(&self) -> Vec<(u8, Blinding)> {
        self.unblinder.blinded()
    }

    /// When `handle_timeout` is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadline = || self.wire.deadline().map(|(at, _)| at);
        let next = match &self.phase {
            Phase::Paused(_, until) => Some(*until),
            Phase::Connecting | Phase::Closed => return None,
            Phase::Running(service) => {
                let mut dispatch = None;
                let mut unblind = None;
                if self.wire.is_free() {
                    dispatch = service.next_dispatch(&self.wire, &self.slots);
                    if self.close_by.is_none() {
                        unblind = self.unblinder.next_due(&self.wire.settings);
                    }
                }
                let release = service.next_release(&self.wire);
                let times = [unblind, dispatch, release, deadline()];
                times.into_iter().flatten().min()
            }
            Phase::Handshake(_) | Phase::Slowing | Phase::Stopping => deadline(),
        };
        next.into_iter().chain(self.close_by).min()
    }

    /// The card in a slot. Every slot is empty while the link is down.
    pub fn card(&self, slot: u8) -> Option<CardId> {
        if !self.is_up() {
            return None;
        }
        let (card, _) = self.slots.card(slot)?;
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

    /// Whether the session has ended. Its last events may still be unread.
    pub fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed)
    }

    fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Running(_)) && self.unannounced.is_none()
    }

    /// Queues a request. Its result comes as an `Event::Done` with the returned ticket.
    pub fn submit(&mut self, now: Instant, request: Request) -> Ticket {
        self.tickets += 1;
        let ticket = Ticket(self.tickets);
        let error = if self.is_closing() {
            RequestError::Closed
        } else if self.is_up()
            && let Phase::Running(service) = &mut self.phase
        {
            service.enqueue(Job::new(ticket, request, &self.slots));
            self.advance(now);
            return ticket;
        } else if request.card().is_some() {
            RequestError::CardGone
        } else {
            RequestError::LinkDown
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

    /// Tells the session that the link which `Event::Connect` asked for is open.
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

    /// Tells the session that the link could not be opened, or has broken.
    pub fn link_failed(&mut self, now: Instant, cause: Trouble) {
        let has_no_link = matches!(
            self.phase,
            Phase::Paused(Pause::Reconnect | Pause::RetryKey, _) | Phase::Closed
        );
        if !has_no_link {
            self.recover(now, Fault::Link(cause));
        }
    }

    /// Does whatever is due by `now`. The caller first passes in what the link has received, so
    /// that a late wake-up of the host is not blamed on the coupler.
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

    /// Runs `step` on the handshake, and moves on to the next phase if that completes it.
    /// Returns `None` if no handshake is under way, or if `step` returns `None`.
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
            history: &mut self.history,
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
        if self.slots.all_asked()
            && let Some(identity) = self.unannounced.take()
        {
            self.fatal_escapes = 0;
            self.events.push_back(Event::Up(identity));
        }
        if self.unannounced.is_none() && self.slots.take_changed() {
            self.events.push_back(Event::CardsChanged);
        }
        let mut cx = Context {
            now,
            wire: &mut self.wire,
            slots: &mut self.slots,
            unblinder: &mut self.unblinder,
            events: &mut self.events,
        };
        service.release_callers(&mut cx);
        if self.close_by.is_some() {
            service.fail_queued(&RequestError::Closed, cx.events);
        }
        if self.close_by.is_some_and(|by| by <= now) {
            return self.stop(now);
        }
        if !cx.wire.is_free() {
            return;
        }
        if self.close_by.is_none() {
            service.dispatch(&mut cx);
        } else if let Some(card) = cx.slots.any_powered() {
            service.power_off(&mut cx, card);
        } else {
            self.slow_down_and_stop(now);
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
        let capabilities = identity
            .map(|identity| identity.capabilities)
            .unwrap_or_default();
        self.wire.receiver.set_max_data(capabilities.max_reply());
        self.slots.reset(capabilities.slots);
        let mut service = Box::new(Service::new(now, capabilities.max_command));
        self.unblinder.on_new_link(&self.wire.settings);
        // A coupler may refuse an escape by silence or by hanging up, and must still come up.
        if self.fatal_escapes >= MAX_FATAL_ESCAPES {
            service.skip_class();
            self.unblinder.skip_undoing();
        }
        self.phase = Phase::Running(service);
    }

    /// Fails the queued requests, and returns the one that has been sent.
    fn end_service(&mut self, queued: &RequestError) -> Option<Ticket> {
        self.slots.reset(0);
        let Phase::Running(service) = &mut self.phase else {
            return None;
        };
        if service.awaits_own_escape() {
            self.fatal_escapes = self.fatal_escapes.saturating_add(1);
        }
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

    /// Takes the step that follows a pause.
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

    /// Drops what arrived while the two ends were at different baud rates, which is garbage.
    fn forget_input(&mut self) {
        self.events.push_back(Event::Flush);
        self.wire.forget_input();
    }
}
