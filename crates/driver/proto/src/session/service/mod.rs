//! Decides which command a started coupler gets next, since it takes only one at a time.
//!
//! Callers' requests wait in a queue and run in order. The session's own commands, such as polls
//! and heartbeats, go into the gaps between them. `requests` turns a request into commands,
//! `replies` acts on the answers, and `checks` says when a poll or a heartbeat is due.

mod checks;
mod job;
mod replies;
mod requests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub use job::Job;

use super::settings::{REMOVAL_GRACE, REMOVAL_LIMIT};
use super::slots::Slots;
use super::unblind::Unblinder;
use super::wire::Wire;
use super::{CardId, Event, Request, RequestError, Response, Ticket};
use crate::proto::{BulkReply, Command, Escapes, Framing, Op, ask_class};
use checks::Checks;

/// Why the pending command was sent.
#[derive(Debug)]
enum Purpose {
    /// It is a poll or a heartbeat.
    Check,
    /// It reads the class byte of the APDUs that the coupler answers itself. The `escapes`
    /// filter needs that class, and so does reading a UID.
    ReadClass,
    /// It is an escape that lets the coupler see cards again.
    Unblind,
    /// It powers a card off, as the first half of a reset or because the session is closing.
    PowerOff(CardId),
    /// It carries out a request, or one step of it.
    Request(Job),
    /// It proves that a request's reply was no duplicate. ASCII has no sequence numbers, so a
    /// reply that equals the one before it may be that one again. The caller waits until one
    /// more exchange has shown that no other reply is on its way.
    RuleOutDuplicate(Job, TimedResponse),
}

/// The result of one exchange, and how long the coupler took over it.
#[derive(Debug)]
struct TimedResponse {
    response: Response,
    took: Duration,
}

/// The parts of the session that the service borrows for one call.
pub struct Context<'a> {
    pub now: Instant,
    pub wire: &'a mut Wire,
    pub slots: &'a mut Slots,
    pub unblinder: &'a mut Unblinder,
    pub events: &'a mut VecDeque<Event>,
}

/// The queue of requests and the pending command. It lasts as long as one link.
#[derive(Debug)]
pub struct Service {
    /// The length of the longest APDU or escape that the coupler takes.
    max_command: usize,
    queue: VecDeque<Job>,
    purpose: Option<Purpose>,
    checks: Checks,
    has_read_class: bool,
    /// The reply to the last request. It is kept to recognise a duplicate in the ASCII framing.
    last_reply: Option<BulkReply>,
    /// The very last reply, if it answered a command of the session's own and a duplicate of it
    /// could pass for a request's reply. It too matters only in the ASCII framing.
    last_check: Option<BulkReply>,
}

impl Service {
    pub fn new(now: Instant, max_command: usize) -> Self {
        Self {
            max_command,
            queue: VecDeque::new(),
            purpose: None,
            checks: Checks::new(now),
            has_read_class: false,
            last_reply: None,
            last_check: None,
        }
    }

    /// Does without the class register on this link.
    pub fn skip_class(&mut self) {
        self.has_read_class = true;
    }

    /// Whether the pending command is an escape that no caller has asked for.
    pub fn awaits_own_escape(&self) -> bool {
        matches!(self.purpose, Some(Purpose::ReadClass | Purpose::Unblind))
    }

    pub fn enqueue(&mut self, job: Job) {
        self.queue.push_back(job);
    }

    /// Takes back a request that has not been sent, and returns whether it was still queued.
    pub fn withdraw(&mut self, ticket: Ticket) -> bool {
        let Some(position) = self.queue.iter().position(|job| job.ticket == Some(ticket)) else {
            return false;
        };
        self.queue.remove(position);
        true
    }

    pub fn fail_queued(&mut self, error: &RequestError, events: &mut VecDeque<Event>) {
        for mut job in self.queue.drain(..) {
            job.finish(Err(error.clone()), events);
        }
    }

    /// Gives up the request that has been sent, if any.
    pub fn take_sent(&mut self) -> Option<Ticket> {
        match self.purpose.take()? {
            Purpose::Request(job) | Purpose::RuleOutDuplicate(job, _) => job.ticket,
            Purpose::Check | Purpose::ReadClass | Purpose::Unblind | Purpose::PowerOff(_) => None,
        }
    }

    /// When `dispatch` next has work, if no request comes first.
    pub fn next_dispatch(&self, wire: &Wire, slots: &Slots) -> Option<Instant> {
        let retries = self.queue.iter().filter_map(|job| job.not_before);
        retries.chain(self.checks.next(&wire.settings, slots)).min()
    }

    /// When `release_callers` next has work.
    pub fn next_release(&self, wire: &Wire) -> Option<Instant> {
        let sent = match &self.purpose {
            Some(Purpose::Request(job)) if wire.was_extended() => Some(job),
            _ => None,
        };
        self.queue
            .iter()
            .chain(sent)
            .filter_map(Job::grace_ends)
            .min()
    }

    /// Fails the requests whose card has left, even while the coupler is busy. Each caller holds a
    /// lock without which pcscd cannot see the removal.
    ///
    /// A command that is not known to have arrived may still be on its way to the coupler. Its
    /// caller is therefore released only by the reply, or by the end of the link.
    pub fn release_callers(&mut self, cx: &mut Context<'_>) {
        let is_over = |job: &Job| job.grace_ends().is_some_and(|at| at <= cx.now);
        if let Some(Purpose::Request(job)) = &mut self.purpose {
            job.watch_card(cx.now, cx.slots);
            if let Some(left) = job.card_left
                && !job.is_escape()
            {
                let limit = if cx.wire.was_extended() {
                    REMOVAL_LIMIT
                } else {
                    REMOVAL_GRACE
                };
                cx.wire.give_up_after_removal(left + limit);
            }
            if is_over(job) && cx.wire.was_extended() {
                job.finish(Err(RequestError::CardGone), cx.events);
            }
        }
        self.queue.retain_mut(|job| {
            job.watch_card(cx.now, cx.slots);
            let has_failed = is_over(job) || (job.card_left.is_some() && !job.is_escape());
            if has_failed {
                job.finish(Err(RequestError::CardGone), cx.events);
            }
            !has_failed
        });
    }

    /// Sends whatever is next. The wire must be free.
    pub fn dispatch(&mut self, cx: &mut Context<'_>) {
        // The handshake cannot do this, since `escapes` can change while the link is up.
        if cx.wire.settings.escapes != Escapes::All && self.read_class_once(cx) {
            return;
        }
        if let Some((slot, escape)) = cx.unblinder.next_escape(cx.now, cx.wire) {
            self.purpose = Some(Purpose::Unblind);
            return cx.wire.send_bulk(cx.now, Op::Escape, slot, escape);
        }
        // An insertion notice for an unpowered card may be a repeat, or may tell of a new card.
        // Only a power-on shows which, and perhaps no caller will ask for one. The card then
        // stays powered, which ends the coupler's repeats.
        if self.queue.is_empty()
            && let Some(card) = cx.slots.announced_again()
        {
            self.enqueue(Job::own(Request::PowerOn(card), cx.slots));
        }
        let goes_first = self.checks.goes_first(cx.now, &cx.wire.settings, cx.slots);
        if !goes_first && self.start_request(cx) {
            return;
        }
        let next_check = self.checks.next(&cx.wire.settings, cx.slots);
        if goes_first || next_check.is_some_and(|at| at <= cx.now) {
            self.poll_or_send_heartbeat(cx);
        }
    }

    /// Asks for the oldest slot status, or only for a sign of life where that is enough.
    fn poll_or_send_heartbeat(&mut self, cx: &mut Context<'_>) {
        let settings = &cx.wire.settings;
        let (slot, known_since) = cx.slots.stalest();
        // GET STATUS proves little. A restarted serial coupler still answers it, though it has
        // forgotten us, and it is never sealed. In those cases a bulk command is needed.
        let heartbeat_is_enough = settings.framing == Framing::Tcp
            && !settings.is_sealed()
            && settings.slot_check_period().is_none()
            && known_since.is_some();
        if heartbeat_is_enough {
            cx.wire.send(cx.now, Command::GetStatus);
            self.purpose = Some(Purpose::Check);
        } else {
            self.poll_slot(cx, slot);
        }
    }

    fn poll_slot(&mut self, cx: &mut Context<'_>, slot: u8) {
        cx.wire
            .send_bulk(cx.now, Op::GetSlotStatus, slot, Bytes::new());
        self.purpose = Some(Purpose::Check);
    }

    /// Asks for the coupler's own class, once on each link. Returns whether it has sent a command.
    fn read_class_once(&mut self, cx: &mut Context<'_>) -> bool {
        if self.has_read_class {
            return false;
        }
        let Some(generation) = cx.wire.link_info.generation else {
            return false;
        };
        self.has_read_class = true;
        self.purpose = Some(Purpose::ReadClass);
        cx.wire
            .send_bulk(cx.now, Op::Escape, 0, ask_class(generation));
        true
    }

    pub fn power_off(&mut self, cx: &mut Context<'_>, card: CardId) {
        cx.wire
            .send_bulk(cx.now, Op::IccPowerOff, card.slot, Bytes::new());
        self.purpose = Some(Purpose::PowerOff(card));
    }
}
