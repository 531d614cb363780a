//! Acts on the reply to the pending command: updates the slot, and gives the caller its result.
//!
//! A caller must never get another command's reply, nor another card's. So this is where a
//! duplicate is ruled out in the ASCII framing, and where a card that has been powered again is
//! compared with the one that was there before.

use bytes::Bytes;

use super::{Context, Job, Purpose, Service, TimedResponse};
use crate::proto::{
    ASK_SLOT_COUNT, BulkReply, CardStatus, Command, Duplex, MAX_ATR_LEN, Message, Op, Outcome,
    ReplyKind, SlotError, class_in_answer,
};
use crate::session::handshake::is_busy;
use crate::session::slots::{Doubt, Fingerprint, Power, Slots};
use crate::session::wire::{Answer, Wire};
use crate::session::{CardId, Fault, Request, RequestError, Response};

impl Service {
    pub fn on_answer(&mut self, cx: &mut Context<'_>, answer: Answer) -> Result<(), Fault> {
        let is_ruling_out = matches!(self.purpose, Some(Purpose::RuleOutDuplicate(..)));
        let to_request = is_ruling_out || matches!(self.purpose, Some(Purpose::Request(..)));
        self.checks.on_answer(cx.now, to_request);
        let (Command::Bulk(command), Message::Bulk(reply)) = (answer.command, answer.reply) else {
            // It answers a heartbeat, and says nothing about any slot.
            self.purpose = None;
            return Ok(());
        };
        if to_request {
            cx.slots.coupler_was_busy(cx.now, answer.took);
        }
        let slot = command.tag.slot;
        let is_plain_status = reply.kind == ReplyKind::SlotStatus && reply.outcome == Outcome::Done;
        // Some couplers report an empty slot as a failure, but a failure may also be the request's
        // true reply. An escape is sent next, since its reply cannot be mistaken for either.
        if is_ruling_out && !is_plain_status {
            if command.op == Op::GetSlotStatus {
                cx.wire.send_bulk(cx.now, Op::Escape, slot, ASK_SLOT_COUNT);
                return Ok(());
            }
            if reply.kind != ReplyKind::Escape {
                return Err(Fault::Mismatch);
            }
        }
        let last_check = self.last_check.take();
        match self.purpose.take() {
            Some(Purpose::Request(job)) => {
                let response = apply_reply(cx, &job.request, command.op, &reply);
                cx.unblinder
                    .on_reply(cx.now, cx.wire, &job.request, &response);
                let result = TimedResponse {
                    response,
                    took: answer.took,
                };
                if cx.wire.is_ascii() && self.may_be_duplicate(reply, last_check) {
                    cx.wire
                        .send_bulk(cx.now, Op::GetSlotStatus, slot, Bytes::new());
                    self.purpose = Some(Purpose::RuleOutDuplicate(job, result));
                } else {
                    self.finish_or_requeue(cx, job, result);
                }
                return Ok(());
            }
            Some(Purpose::ReadClass | Purpose::Unblind) if is_busy(&reply) => {
                return Err(Fault::Busy);
            }
            Some(Purpose::ReadClass) => cx.wire.link_info.own_class = class_in_answer(&reply.data),
            Some(Purpose::Unblind) => {}
            Some(Purpose::PowerOff(card)) => note_power_off(cx, card, &reply),
            Some(Purpose::RuleOutDuplicate(job, result)) => {
                if is_plain_status {
                    cx.slots.on_status(cx.now, slot, reply.card);
                }
                self.finish_or_requeue(cx, job, result);
            }
            Some(Purpose::Check) | None => cx.slots.on_status(cx.now, slot, reply.card),
        }
        if !is_plain_status {
            self.last_check = Some(reply);
        }
        Ok(())
    }

    /// Remembers a request's reply, and returns whether it equals one that came just before.
    fn may_be_duplicate(&mut self, reply: BulkReply, last_check: Option<BulkReply>) -> bool {
        let reply = Some(reply);
        let is_repeated = reply == self.last_reply || reply == last_check;
        self.last_reply = reply;
        is_repeated
    }

    /// Gives the caller its result, or puts the job back if it needs another exchange.
    fn finish_or_requeue(&mut self, cx: &mut Context<'_>, mut job: Job, result: TimedResponse) {
        let is_asking_uid = std::mem::take(&mut job.is_asking_uid);
        let response = match job.request {
            Request::PowerOn(card) | Request::PowerOff(card) if is_asking_uid => {
                after_uid(cx, &mut job, card, result.response)
            }
            Request::PowerOn(card) => after_power_on(cx, &mut job, card, result),
            _ => Some(result.response),
        };
        match response {
            Some(response) => job.finish(response, cx.events),
            None => self.queue.push_front(job),
        }
    }
}

/// Updates the slot from the reply to a request's command `op`, and returns the command's result.
fn apply_reply(cx: &mut Context<'_>, request: &Request, op: Op, reply: &BulkReply) -> Response {
    let mut response = response_in(cx.wire, op, reply);
    // The card status in an escape's reply is not to be relied on.
    let Some(card) = request.card() else {
        return response;
    };
    // A card may answer and then leave. But once another has come, there is no
    // telling which of them answered.
    if !cx.slots.is_latest(card) {
        response = Err(RequestError::CardGone);
    }
    if op == Op::IccPowerOff {
        note_power_off(cx, card, reply);
    } else {
        cx.slots.on_status(cx.now, card.slot, reply.card);
    }
    match response {
        Ok(atr) if op == Op::IccPowerOn => {
            if !(2..=MAX_ATR_LEN).contains(&atr.len()) {
                return Err(RequestError::BadAtr(atr.len()));
            }
            if cx.slots.power(card).is_none() {
                return Err(RequestError::CardGone);
            }
            // The card gets no APDU until `Slots::confirm` has found it to be the same one.
            cx.slots.set_power(card, Power::Unclaimed);
            Ok(atr)
        }
        Ok(data) if op == Op::XfrBlock && data.is_empty() => Err(RequestError::EmptyReply),
        Err(_) if cx.slots.power(card).is_none() => Err(RequestError::CardGone),
        response => response,
    }
}

/// Returns the data or the error that the reply itself holds.
fn response_in(wire: &Wire, op: Op, reply: &BulkReply) -> Response {
    match reply.outcome {
        // Such a failure is only about the slot: the escape's own status is in its data.
        Outcome::Failed(_) if op == Op::Escape && !reply.data.is_empty() => Ok(reply.data.clone()),
        Outcome::Failed(SlotError::FORBIDDEN) if wire.settings.medium.via_daemon => {
            Err(RequestError::Forbidden)
        }
        // The ASCII framing has no field for the reason.
        Outcome::Failed(_) if wire.is_ascii() => Err(RequestError::Failed(None)),
        Outcome::Failed(error) => Err(RequestError::Failed(Some(error))),
        _ => Ok(reply.data.clone()),
    }
}

/// Marks the card as off, whatever the coupler says. Otherwise a coupler that will not power it
/// off could keep a reset or a close going round.
fn note_power_off(cx: &mut Context<'_>, card: CardId, reply: &BulkReply) {
    cx.slots.set_power(card, Power::off(cx.now));
    let status = match reply.card {
        CardStatus::Active => CardStatus::Inactive,
        other => other,
    };
    cx.slots.on_status(cx.now, card.slot, status);
}

/// Takes a power-on's result. Returns the caller's response, or `None` if the job needs another
/// exchange: a retry, or the card's UID.
fn after_power_on(
    cx: &mut Context<'_>,
    job: &mut Job,
    card: CardId,
    result: TimedResponse,
) -> Option<Response> {
    let settings = &cx.wire.settings;
    if !settings.medium.via_daemon && job.schedule_retry(cx.now, result.took, &result.response) {
        return None;
    }
    let Ok(atr) = result.response else {
        cx.slots.give_up_on(card);
        return Some(result.response);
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
    Some(atr_if_same_card(cx.slots, card, found))
}

/// Takes a UID that was read for a power action. After a power-on, this returns the caller's
/// response. Before a power-off it returns `None`, since the power-off is still to be sent.
fn after_uid(cx: &mut Context<'_>, job: &mut Job, card: CardId, uid: Response) -> Option<Response> {
    let fingerprint = job.found.as_mut().or(cx.slots.fingerprint(card));
    if let (Some(fingerprint), Ok(uid)) = (fingerprint, uid) {
        fingerprint.note_uid(&uid);
    }
    let found = job.found.take()?;
    Some(atr_if_same_card(cx.slots, card, found))
}

fn atr_if_same_card(slots: &mut Slots, card: CardId, found: Fingerprint) -> Response {
    let atr = found.atr.clone();
    if slots.confirm(card, found) {
        Ok(atr)
    } else {
        Err(RequestError::CardGone)
    }
}
