//! Turns the request at the head of the queue into the next command, or refuses it.
//!
//! An APDU or an escape takes one exchange. A power action may take several, because a card that
//! is unpowered can be swapped unseen: its UID is read before the power goes and after it returns.
//! Between two such exchanges, the request waits at the head of the queue.

use bytes::Bytes;

use super::{Context, Job, Purpose, Service};
use crate::proto::Op;
use crate::session::slots::{Power, ask_uid};
use crate::session::{CardId, Request, RequestError, Response};

/// What a request needs next.
enum Step {
    /// The caller gets this result, and nothing is sent.
    Answer(Response),
    /// The request's own command goes out.
    Send(Op, Bytes),
    /// GET DATA goes out, to read the card's UID.
    AskUid,
    /// The slot's status is read before the request goes on.
    CheckFirst,
    PowerOffFirst(CardId),
    PowerOnFirst(CardId),
}

impl Step {
    fn refuse(error: RequestError) -> Self {
        Self::Answer(Err(error))
    }
}

impl Service {
    /// Answers the queued requests that need no exchange, and starts the first one that does.
    /// Returns whether it has sent a command.
    pub(super) fn start_request(&mut self, cx: &mut Context<'_>) -> bool {
        while let Some(mut job) = self.take_ready_job(cx) {
            let slot = job.request.slot();
            match self.next_step(cx, &job) {
                Step::Answer(response) => {
                    job.finish(response, cx.events);
                    continue;
                }
                Step::PowerOnFirst(card) => {
                    job.slot_checked = true;
                    let power_on = Job::own(Request::PowerOn(card), cx.slots);
                    self.queue.push_front(job);
                    self.queue.push_front(power_on);
                    continue;
                }
                Step::Send(op, data) => {
                    cx.wire.send_bulk(cx.now, op, slot, data);
                    self.purpose = Some(Purpose::Request(job));
                }
                Step::AskUid => self.ask_uid(cx, job),
                Step::CheckFirst => {
                    job.slot_checked = true;
                    self.poll_slot(cx, slot);
                    self.queue.push_front(job);
                }
                Step::PowerOffFirst(card) => {
                    self.power_off(cx, card);
                    self.queue.push_front(job);
                }
            }
            return true;
        }
        false
    }

    /// Removes the first job that is not waiting for a retry.
    fn take_ready_job(&mut self, cx: &Context<'_>) -> Option<Job> {
        let is_ready = |job: &Job| job.not_before.is_none_or(|at| at <= cx.now);
        let position = self.queue.iter().position(is_ready)?;
        self.queue.remove(position)
    }

    fn ask_uid(&mut self, cx: &mut Context<'_>, mut job: Job) {
        // In another class than the coupler's, GET DATA would go to the card.
        if self.read_class_once(cx) {
            self.queue.push_front(job);
            return;
        }
        job.slot_checked = true;
        job.is_asking_uid = true;
        let apdu = ask_uid(cx.wire.link_info.own_class);
        cx.wire
            .send_bulk(cx.now, Op::XfrBlock, job.request.slot(), apdu);
        self.purpose = Some(Purpose::Request(job));
    }

    fn next_step(&self, cx: &mut Context<'_>, job: &Job) -> Step {
        match &job.request {
            Request::Escape { slot, .. } | Request::Commission { slot, .. }
                if !cx.slots.exists(*slot) =>
            {
                Step::refuse(RequestError::NoSuchSlot(*slot))
            }
            Request::Escape { data, .. } => self.send_if_allowed(cx, job, Op::Escape, data),
            Request::Commission { slot, op, data } => {
                let is_powered = matches!(cx.slots.card(*slot), Some((_, Power::On)));
                if *op == Op::Escape || is_powered {
                    self.send_if_allowed(cx, job, *op, data)
                } else {
                    Step::refuse(RequestError::NotPowered)
                }
            }
            Request::Transmit(card, apdu) => match cx.slots.power(*card) {
                None => Step::refuse(RequestError::CardGone),
                Some(Power::On) => self.send_if_allowed(cx, job, Op::XfrBlock, apdu),
                Some(_) => Step::refuse(RequestError::NotPowered),
            },
            Request::Uid(card) => match cx.slots.power(*card) {
                None => Step::refuse(RequestError::CardGone),
                Some(Power::On) => Step::AskUid,
                // No caller has the card's ATR, so a power-on disturbs no exchange with it.
                Some(_) if !job.slot_checked => Step::PowerOnFirst(*card),
                Some(_) => Step::refuse(RequestError::NotPowered),
            },
            Request::PowerOn(card) => match cx.slots.power(*card) {
                None => Step::refuse(RequestError::CardGone),
                Some(_) if job.found.is_some() => Step::AskUid,
                Some(Power::Off { .. }) => Step::Send(Op::IccPowerOn, Bytes::new()),
                Some(power) => step_before_power_off(cx, job, *card, power)
                    .unwrap_or(Step::PowerOffFirst(*card)),
            },
            Request::PowerOff(card) => match cx.slots.power(*card) {
                None => Step::refuse(RequestError::CardGone),
                Some(Power::Off { .. }) => Step::Answer(Ok(Bytes::new())),
                Some(power) => step_before_power_off(cx, job, *card, power)
                    .unwrap_or(Step::Send(Op::IccPowerOff, Bytes::new())),
            },
        }
    }

    /// Checks a caller's APDU or escape against the reader's settings and the coupler's limit.
    fn send_if_allowed(&self, cx: &Context<'_>, job: &Job, op: Op, data: &Bytes) -> Step {
        let sender = job.request.sender();
        if !cx.wire.settings.allows(sender, cx.wire.link_info, op, data) {
            return Step::refuse(RequestError::Forbidden);
        }
        let length = data.len();
        let max = self.max_command;
        if !(1..=max).contains(&length) {
            return Step::refuse(RequestError::Length { length, max });
        }
        Step::Send(op, data.clone())
    }
}

/// Returns what must be read, if anything, while the card still has power.
fn step_before_power_off(
    cx: &mut Context<'_>,
    job: &Job,
    card: CardId,
    power: Power,
) -> Option<Step> {
    if power != Power::On || job.slot_checked {
        return None;
    }
    // The daemon's own session compares UIDs, and announces each new card exactly once.
    let compares_uids = !cx.wire.settings.medium.via_daemon;
    let fingerprint = cx.slots.fingerprint(card);
    if compares_uids && fingerprint.is_some_and(|known| known.lacks_uid()) {
        // The reply has the slot's status too, so this takes the place of the check below.
        return Some(Step::AskUid);
    }
    // A card that was swapped in unannounced shows only by being unpowered. A power-off would
    // wipe out that sign.
    let may_miss_swaps = cx.wire.settings.slot_check_period().is_some();
    may_miss_swaps.then_some(Step::CheckFirst)
}
