//! A started coupler: runs requests in order, and fits polls and heartbeats
//! into the gaps between them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::checks::Checks;
use super::handshake::is_busy;
use super::job::Job;
use super::settings::{REMOVAL_GRACE, REMOVAL_LIMIT};
use super::settle::{note_power_off, settle};
use super::sight::Sight;
use super::slots::{Doubt, Fingerprint, Power, Slots, ask_uid};
use super::wire::{Answer, Wire};
use super::{CardId, Event, Fault, Request, RequestError, Response, Ticket};
use crate::proto::{
    ASK_SLOT_COUNT, BulkReply, Command, Duplex, Escapes, Framing, Message, Op, Outcome, ReplyKind,
    ask_class, class_in_answer,
};

/// Why the pending command was sent.
#[derive(Debug)]
enum Purpose {
    /// A poll or a heartbeat.
    Check,
    /// Which class the coupler's own APDUs have, for `escapes` and for reading a UID.
    ReadClass,
    /// An escape that lets the coupler see cards again.
    Unblind,
    /// The first half of a reset, or tidying up.
    PowerOff(CardId),
    Request(Job),
    /// An ASCII reply equal to the one before it may be that one, doubled. It is
    /// held until another exchange proves that no other reply is on its way.
    Confirm(Job, Held),
}

#[derive(Debug)]
struct Held {
    response: Response,
    took: Duration,
}

/// What the request at the head of the queue needs.
enum Step {
    Answer(Response),
    Send(Op, Bytes),
    CheckFirst,
    AskUid,
    PowerOffFirst(CardId),
    PowerOnFirst(CardId),
}

/// What the service works on, all owned by the session.
pub struct Context<'a> {
    pub now: Instant,
    pub wire: &'a mut Wire,
    pub slots: &'a mut Slots,
    pub sight: &'a mut Sight,
    pub events: &'a mut VecDeque<Event>,
}

#[derive(Debug)]
pub struct Service {
    max_command: usize,
    queue: VecDeque<Job>,
    purpose: Option<Purpose>,
    checks: Checks,
    has_read_class: bool,
    /// ASCII only: the reply to the last request.
    last_reply: Option<BulkReply>,
    /// ASCII only: the last reply of all, if it was to a check and a request could get the like.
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

    /// Takes back a request that is not on the wire.
    pub fn withdraw(&mut self, ticket: Ticket) -> bool {
        let position = self.queue.iter().position(|job| job.ticket == Some(ticket));
        position.and_then(|at| self.queue.remove(at)).is_some()
    }

    pub fn fail_queued(&mut self, error: &RequestError, events: &mut VecDeque<Event>) {
        for mut job in self.queue.drain(..) {
            job.finish(Err(error.clone()), events);
        }
    }

    /// Gives up the request that has been sent, if any.
    pub fn take_sent(&mut self) -> Option<Ticket> {
        match self.purpose.take()? {
            Purpose::Request(job) | Purpose::Confirm(job, _) => job.ticket,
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

    /// Fails the requests whose card has left, even while the coupler is busy:
    /// each holds a lock without which pcscd cannot see the removal. A command that
    /// is not known to have arrived may still be on its way, so it ends with the link.
    pub fn release_callers(&mut self, cx: &mut Context<'_>) {
        let is_over = |job: &Job| job.grace_ends().is_some_and(|at| at <= cx.now);
        if let Some(Purpose::Request(job)) = &mut self.purpose {
            job.watch_card(cx.now, cx.slots);
            if let Some(left) = job.card_left.filter(|_| !job.is_escape()) {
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
        // Here and not in the handshake, since `escapes` can change while the link is up.
        if cx.wire.settings.escapes != Escapes::All && self.read_class_once(cx) {
            return;
        }
        if let Some((slot, escape)) = cx.sight.next_escape(cx.now, cx.wire) {
            self.purpose = Some(Purpose::Unblind);
            return cx.wire.send_bulk(cx.now, Op::Escape, slot, escape);
        }
        // Only a power-on shows whether that notice was for a new card, and no caller may
        // ever ask for one. The card then stays powered, which ends the coupler's repeats.
        if self.queue.is_empty()
            && let Some(card) = cx.slots.announced_again()
        {
            self.enqueue(Job::own(Request::PowerOn(card), cx.slots));
        }
        let goes_first = self.checks.goes_first(cx.now, &cx.wire.settings, cx.slots);
        if !goes_first && self.start_request(cx) {
            return;
        }
        let settings = &cx.wire.settings;
        if goes_first
            || self
                .checks
                .next(settings, cx.slots)
                .is_some_and(|at| at <= cx.now)
        {
            let (slot, heard) = cx.slots.stalest();
            // A restarted serial coupler still answers GET STATUS; only a bulk
            // command shows that it has forgotten us. And only that is sealed.
            let life_is_enough = settings.framing == Framing::Tcp
                && !settings.is_sealed()
                && settings.slot_check_period().is_none()
                && heard.is_some();
            self.check(cx, Some(slot).filter(|_| !life_is_enough));
        }
    }

    /// Returns whether it has sent a command.
    fn read_class_once(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(generation) = cx
            .wire
            .link_info
            .generation
            .filter(|_| !self.has_read_class)
        else {
            return false;
        };
        self.has_read_class = true;
        self.purpose = Some(Purpose::ReadClass);
        cx.wire
            .send_bulk(cx.now, Op::Escape, 0, ask_class(generation));
        true
    }

    fn check(&mut self, cx: &mut Context<'_>, slot: Option<u8>) {
        match slot {
            Some(slot) => cx
                .wire
                .send_bulk(cx.now, Op::GetSlotStatus, slot, Bytes::new()),
            None => cx.wire.send(cx.now, Command::GetStatus),
        }
        self.purpose = Some(Purpose::Check);
    }

    pub fn power_off(&mut self, cx: &mut Context<'_>, card: CardId) {
        cx.wire
            .send_bulk(cx.now, Op::IccPowerOff, card.slot, Bytes::new());
        self.purpose = Some(Purpose::PowerOff(card));
    }

    /// Settles the requests that need no exchange, up to the first that does.
    fn start_request(&mut self, cx: &mut Context<'_>) -> bool {
        let now = cx.now;
        let is_ready = |job: &Job| job.not_before.is_none_or(|at| at <= now);
        while let Some(at) = self.queue.iter().position(is_ready)
            && let Some(mut job) = self.queue.remove(at)
        {
            let slot = job.request.slot();
            match self.next_step(cx, &job) {
                Step::Answer(response) => {
                    job.finish(response, cx.events);
                    continue;
                }
                Step::Send(op, data) => {
                    cx.wire.send_bulk(now, op, slot, data);
                    self.purpose = Some(Purpose::Request(job));
                    return true;
                }
                Step::CheckFirst => {
                    job.slot_checked = true;
                    self.check(cx, Some(slot));
                }
                // In another class than the coupler's, GET DATA would go to the card.
                Step::AskUid if self.read_class_once(cx) => {}
                Step::AskUid => {
                    job.slot_checked = true;
                    job.is_asking_uid = true;
                    let apdu = ask_uid(cx.wire.link_info.own_class);
                    cx.wire.send_bulk(now, Op::XfrBlock, slot, apdu);
                    self.purpose = Some(Purpose::Request(job));
                    return true;
                }
                Step::PowerOnFirst(card) => {
                    job.slot_checked = true;
                    self.queue.push_front(job);
                    self.queue
                        .push_front(Job::own(Request::PowerOn(card), cx.slots));
                    continue;
                }
                Step::PowerOffFirst(card) => self.power_off(cx, card),
            }
            self.queue.push_front(job);
            return true;
        }
        false
    }

    fn next_step(&self, cx: &mut Context<'_>, job: &Job) -> Step {
        let fingerprint = job
            .request
            .card()
            .and_then(|card| cx.slots.fingerprint(card));
        let lacks_uid = fingerprint.is_some_and(|known| known.lacks_uid());
        let refuse = |error| Step::Answer(Err(error));
        let sender = job.request.sender();
        let sized = |op, data: &Bytes| match (data.len(), self.max_command) {
            _ if !cx.wire.settings.allows(sender, cx.wire.link_info, op, data) => {
                refuse(RequestError::Forbidden)
            }
            (length, max) if (1..=max).contains(&length) => Step::Send(op, data.clone()),
            (length, max) => refuse(RequestError::Length { length, max }),
        };
        let unchecked = cx.wire.settings.slot_check_period().is_some() && !job.slot_checked;
        let power = job.request.card().and_then(|card| cx.slots.power(card));
        match (&job.request, power) {
            (Request::Escape { slot, .. } | Request::Commission { slot, .. }, _)
                if !cx.slots.exists(*slot) =>
            {
                refuse(RequestError::NoSuchSlot(*slot))
            }
            (Request::Escape { data, .. }, _) => sized(Op::Escape, data),
            (Request::Commission { slot, op, data }, _) => {
                let is_powered = matches!(cx.slots.card(*slot), Some((_, Power::On)));
                if *op == Op::Escape || is_powered {
                    sized(*op, data)
                } else {
                    refuse(RequestError::NotPowered)
                }
            }
            (_, None) => refuse(RequestError::CardGone),
            (Request::Transmit(_, apdu), Some(Power::On)) => sized(Op::XfrBlock, apdu),
            (Request::Uid(_), Some(Power::On)) => Step::AskUid,
            // No caller has the card's ATR, so none is in an exchange with it.
            (Request::Uid(card), _) if !job.slot_checked => Step::PowerOnFirst(*card),
            (Request::Transmit(..) | Request::Uid(_), _) => refuse(RequestError::NotPowered),
            (Request::PowerOff(_), Some(Power::Off { .. })) => Step::Answer(Ok(Bytes::new())),
            (Request::PowerOn(_), _) if job.found.is_some() => Step::AskUid,
            (Request::PowerOn(_), Some(Power::Off { .. })) => {
                Step::Send(Op::IccPowerOn, Bytes::new())
            }
            // The reply has the slot's status too, so this takes the place of the check below.
            (Request::PowerOn(_) | Request::PowerOff(_), Some(Power::On))
                if lacks_uid && !job.slot_checked =>
            {
                Step::AskUid
            }
            // Powering off would wipe out the only trace of a swap that was not announced.
            (Request::PowerOn(_) | Request::PowerOff(_), Some(Power::On)) if unchecked => {
                Step::CheckFirst
            }
            (Request::PowerOn(card), _) => Step::PowerOffFirst(*card),
            (Request::PowerOff(_), _) => Step::Send(Op::IccPowerOff, Bytes::new()),
        }
    }

    pub fn on_answer(&mut self, cx: &mut Context<'_>, answer: Answer) -> Result<(), Fault> {
        let to_request = matches!(
            self.purpose,
            Some(Purpose::Request(..) | Purpose::Confirm(..))
        );
        self.checks.on_answer(cx.now, to_request);
        let (Command::Bulk(command), Message::Bulk(reply)) = (answer.command, answer.reply) else {
            self.purpose = None;
            return Ok(());
        };
        if to_request {
            cx.slots.coupler_was_busy(cx.now, answer.took);
        }
        let (slot, took) = (command.tag.slot, answer.took);
        let is_plain_status = reply.kind == ReplyKind::SlotStatus && reply.outcome == Outcome::Done;
        // Some couplers report an empty slot as a failure, and a failure may also be the
        // request's own, true reply. An escape's reply cannot be mistaken for either.
        if matches!(self.purpose, Some(Purpose::Confirm(..))) && !is_plain_status {
            match (command.op, reply.kind) {
                (Op::GetSlotStatus, _) => {
                    cx.wire.send_bulk(cx.now, Op::Escape, slot, ASK_SLOT_COUNT);
                    return Ok(());
                }
                (_, ReplyKind::Escape) => {}
                _ => return Err(Fault::Mismatch),
            }
        }
        let last_check = self.last_check.take();
        match self.purpose.take() {
            Some(Purpose::Request(job)) => {
                let response = settle(cx.now, cx.wire, cx.slots, &job.request, &command, &reply);
                cx.sight.on_reply(cx.now, cx.wire, &job.request, &response);
                let held = Held { response, took };
                let may_be_doubled = cx.wire.is_ascii()
                    && [self.last_reply.replace(reply.clone()), last_check].contains(&Some(reply));
                if may_be_doubled {
                    cx.wire
                        .send_bulk(cx.now, Op::GetSlotStatus, slot, Bytes::new());
                    self.purpose = Some(Purpose::Confirm(job, held));
                } else {
                    self.finish(cx, job, held);
                }
                return Ok(());
            }
            Some(Purpose::ReadClass | Purpose::Unblind) if is_busy(&reply) => {
                return Err(Fault::Busy);
            }
            Some(Purpose::ReadClass) => cx.wire.link_info.own_class = class_in_answer(&reply.data),
            Some(Purpose::Unblind) => {}
            Some(Purpose::PowerOff(card)) => note_power_off(cx.now, cx.slots, card, &reply),
            Some(Purpose::Confirm(job, held)) => {
                if is_plain_status {
                    cx.slots.on_status(cx.now, slot, reply.card);
                }
                self.finish(cx, job, held);
            }
            Some(Purpose::Check) | None => cx.slots.on_status(cx.now, slot, reply.card),
        }
        self.last_check = Some(reply).filter(|_| !is_plain_status);
        Ok(())
    }

    fn finish(&mut self, cx: &mut Context<'_>, mut job: Job, held: Held) {
        let is_asking_uid = std::mem::take(&mut job.is_asking_uid);
        let response = match job.request {
            Request::PowerOn(card) | Request::PowerOff(card) if is_asking_uid => {
                after_uid(cx, &mut job, card, held.response)
            }
            Request::PowerOn(card) => after_power_on(cx, &mut job, card, held),
            _ => Some(held.response),
        };
        match response {
            Some(response) => job.finish(response, cx.events),
            None => self.queue.push_front(job),
        }
    }
}

/// Returns the caller's response, or `None` if the job needs another exchange.
fn after_power_on(
    cx: &mut Context<'_>,
    job: &mut Job,
    card: CardId,
    held: Held,
) -> Option<Response> {
    let settings = &cx.wire.settings;
    if !settings.medium.via_daemon && job.retries(cx.now, held.took, &held.response) {
        return None;
    }
    let Ok(atr) = held.response else {
        cx.slots.give_up_on(card);
        return Some(held.response);
    };
    // The daemon's session and the uFR's translator compare cards themselves, and
    // report each swap as a removal and an insertion.
    if settings.medium.via_daemon || settings.medium.runs_the_device {
        cx.slots.set_power(card, Power::On);
        return Some(Ok(atr));
    }
    if settings.duplex == Duplex::Half {
        cx.slots.suspect_swap(card, Doubt::Unwatched);
    }
    let found = Fingerprint::new(atr);
    if found.lacks_uid() && cx.slots.compares_uid(card) {
        job.found = Some(found);
        return None;
    }
    Some(confirm(cx.slots, card, found))
}

/// Likewise, for a UID that was read before a power-off or after a power-on.
fn after_uid(cx: &mut Context<'_>, job: &mut Job, card: CardId, uid: Response) -> Option<Response> {
    let fingerprint = job.found.as_mut().or(cx.slots.fingerprint(card));
    if let (Some(fingerprint), Ok(uid)) = (fingerprint, uid) {
        fingerprint.note_uid(&uid);
    }
    let found = job.found.take()?;
    Some(confirm(cx.slots, card, found))
}

fn confirm(slots: &mut Slots, card: CardId, found: Fingerprint) -> Response {
    let atr = found.atr.clone();
    if slots.confirm(card, found) {
        Ok(atr)
    } else {
        Err(RequestError::CardGone)
    }
}
