//! A started coupler: runs requests in order, and fits polls and heartbeats
//! into the gaps between them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::settings::{POLL_HOLD_OFF, POLL_OVERDUE};
use super::slots::{Power, Slots};
use super::wire::{Answer, Wire};
use super::{CardId, Event, Fault, Request, RequestError, Response, Settings, Ticket};
use crate::proto::{
    BulkCommand, BulkReply, CardStatus, Command, Duplex, Framing, MAX_ATR_LEN, Message, Op, Outcome,
};

/// Why the pending command was sent.
#[derive(Debug)]
enum Purpose {
    /// A poll or a heartbeat.
    Check,
    /// The first half of a reset, or tidying up.
    PowerOff(CardId),
    Request(Ticket, Request),
    /// An ASCII reply equal to the one before it may be that one, doubled. It
    /// is held until a slot status proves that no other reply is on its way.
    Confirm(Ticket, Response),
}

/// What the request at the head of the queue needs.
enum Step {
    Answer(Response),
    Send(Op, u8, Bytes),
    CheckFirst(u8),
    PowerOffFirst(CardId),
}

/// What the service works on, all owned by the session.
pub struct Context<'a> {
    pub now: Instant,
    pub wire: &'a mut Wire,
    pub slots: &'a mut Slots,
    pub events: &'a mut VecDeque<Event>,
}

#[derive(Debug)]
pub struct Service {
    max_command: usize,
    queue: VecDeque<(Ticket, Request)>,
    purpose: Option<Purpose>,
    /// When the last answer came.
    answered: Instant,
    /// Whether that answer finished a request.
    after_request: bool,
    /// The last request that `Step::CheckFirst` was taken for.
    checked_for: Option<Ticket>,
    /// ASCII only: the reply to the last request.
    last_reply: Option<BulkReply>,
}

impl Service {
    pub fn new(now: Instant, max_command: usize) -> Self {
        Self {
            max_command,
            queue: VecDeque::new(),
            purpose: None,
            answered: now,
            after_request: false,
            checked_for: None,
            last_reply: None,
        }
    }

    pub fn enqueue(&mut self, ticket: Ticket, request: Request) {
        self.queue.push_back((ticket, request));
    }

    /// Takes back a request that has not been sent.
    pub fn withdraw(&mut self, ticket: Ticket) -> bool {
        let position = self.queue.iter().position(|(queued, _)| *queued == ticket);
        position.and_then(|at| self.queue.remove(at)).is_some()
    }

    pub fn fail_queued(&mut self, error: &RequestError, events: &mut VecDeque<Event>) {
        let failed = self.queue.drain(..);
        events.extend(failed.map(|(ticket, _)| Event::Done(ticket, Err(error.clone()))));
    }

    /// Gives up the request that has been sent, if any.
    pub fn take_sent(&mut self) -> Option<Ticket> {
        match self.purpose.take()? {
            Purpose::Request(ticket, _) | Purpose::Confirm(ticket, _) => Some(ticket),
            Purpose::Check | Purpose::PowerOff(_) => None,
        }
    }

    /// When the next poll or heartbeat is due, if no request comes first.
    pub fn next_check(&self, settings: &Settings, slots: &Slots) -> Option<Instant> {
        let (_, Some(heard)) = slots.stalest() else {
            // Paced, or a line that glitches after every frame would never rest.
            let pause = if slots.all_asked() {
                POLL_HOLD_OFF
            } else {
                Duration::ZERO
            };
            return Some(self.answered + pause);
        };
        if settings.duplex != Duplex::Half {
            return settings.heartbeat.map(|silence| self.answered + silence);
        }
        let due = heard + settings.poll_interval;
        Some(if self.after_request {
            due.max(self.answered + POLL_HOLD_OFF)
        } else {
            due
        })
    }

    /// Sends whatever is next. The wire must be free.
    pub fn dispatch(&mut self, cx: &mut Context<'_>) {
        let settings = &cx.wire.settings;
        let (slot, heard) = cx.slots.stalest();
        let overdue = heard.is_none_or(|heard| {
            settings.duplex == Duplex::Half
                && cx.now >= heard + POLL_OVERDUE.max(settings.poll_interval)
        });
        let check_due = self
            .next_check(settings, cx.slots)
            .is_some_and(|at| at <= cx.now);
        // Never two checks in a row while a request waits.
        let check_first = overdue && self.after_request;
        if !check_first && self.start_request(cx) {
            return;
        }
        if check_first || check_due {
            self.check(cx, slot, overdue);
        }
    }

    fn check(&mut self, cx: &mut Context<'_>, slot: u8, status_needed: bool) {
        let settings = &cx.wire.settings;
        // A restarted serial coupler still answers GET STATUS; only a bulk
        // command shows that it has forgotten us.
        if settings.framing == Framing::Tcp && settings.duplex != Duplex::Half && !status_needed {
            cx.wire.send(cx.now, Command::GetStatus);
        } else {
            cx.wire
                .send_bulk(cx.now, Op::GetSlotStatus, slot, Bytes::new());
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
        while let Some((ticket, request)) = self.queue.pop_front() {
            match self.next_step(cx, ticket, &request) {
                Step::Answer(response) => {
                    cx.events.push_back(Event::Done(ticket, response));
                    continue;
                }
                Step::Send(op, slot, data) => {
                    cx.wire.send_bulk(cx.now, op, slot, data);
                    self.purpose = Some(Purpose::Request(ticket, request));
                    return true;
                }
                Step::CheckFirst(slot) => {
                    self.checked_for = Some(ticket);
                    self.check(cx, slot, true);
                }
                Step::PowerOffFirst(card) => self.power_off(cx, card),
            }
            self.queue.push_front((ticket, request));
            return true;
        }
        false
    }

    fn next_step(&self, cx: &Context<'_>, ticket: Ticket, request: &Request) -> Step {
        let refuse = |error| Step::Answer(Err(error));
        let sized = |op, slot, data: &Bytes| match (data.len(), self.max_command) {
            (length, max) if (1..=max).contains(&length) => Step::Send(op, slot, data.clone()),
            (length, max) => refuse(RequestError::Length { length, max }),
        };
        let unchecked = cx.wire.settings.duplex == Duplex::Half && self.checked_for != Some(ticket);
        match (
            request,
            request.card().and_then(|card| cx.slots.power(card)),
        ) {
            (Request::Escape { slot, data }, _) if cx.slots.exists(*slot) => {
                sized(Op::Escape, *slot, data)
            }
            (Request::Escape { slot, .. }, _) => refuse(RequestError::NoSuchSlot(*slot)),
            (_, None) => refuse(RequestError::CardGone),
            (Request::Transmit(card, apdu), Some(Power::On)) => {
                sized(Op::XfrBlock, card.slot, apdu)
            }
            (Request::Transmit(..), _) => refuse(RequestError::NotPowered),
            (Request::PowerOff(_), Some(Power::Off { .. })) => Step::Answer(Ok(Bytes::new())),
            (Request::PowerOn(card), Some(Power::Off { .. })) => {
                Step::Send(Op::IccPowerOn, card.slot, Bytes::new())
            }
            // Powering off would wipe out the only trace of a swap since the last poll.
            (Request::PowerOn(card) | Request::PowerOff(card), Some(Power::On)) if unchecked => {
                Step::CheckFirst(card.slot)
            }
            (Request::PowerOn(card), _) => Step::PowerOffFirst(*card),
            (Request::PowerOff(card), _) => Step::Send(Op::IccPowerOff, card.slot, Bytes::new()),
        }
    }

    pub fn on_answer(&mut self, cx: &mut Context<'_>, answer: Answer) -> Result<(), Fault> {
        // A failure in place of the confirmation may be the request's own, true reply.
        if let (Some(Purpose::Confirm(..)), Message::Bulk(reply)) = (&self.purpose, &answer.reply)
            && reply.outcome != Outcome::Done
        {
            return Err(Fault::Mismatch);
        }
        let purpose = self.purpose.take();
        self.answered = cx.now;
        self.after_request = matches!(purpose, Some(Purpose::Request(..) | Purpose::Confirm(..)));
        let (Command::Bulk(command), Message::Bulk(reply)) = (answer.command, answer.reply) else {
            return Ok(());
        };
        if self.after_request {
            cx.slots.coupler_was_busy(cx.now, answer.took);
        }
        let slot = command.tag.slot;
        match purpose {
            Some(Purpose::Request(ticket, request)) => {
                let response = settle(cx, &request, &command, &reply);
                if cx.wire.is_ascii() && self.last_reply.replace(reply.clone()) == Some(reply) {
                    cx.wire
                        .send_bulk(cx.now, Op::GetSlotStatus, slot, Bytes::new());
                    self.purpose = Some(Purpose::Confirm(ticket, response));
                } else {
                    cx.events.push_back(Event::Done(ticket, response));
                }
            }
            Some(Purpose::PowerOff(card)) => note_power_off(cx, card, &reply),
            Some(Purpose::Confirm(ticket, response)) => {
                cx.slots.on_status(cx.now, slot, reply.card);
                cx.events.push_back(Event::Done(ticket, response));
            }
            Some(Purpose::Check) | None => cx.slots.on_status(cx.now, slot, reply.card),
        }
        Ok(())
    }
}

/// The card counts as off whatever the coupler says, so that a coupler that
/// will not power it off cannot keep a reset or a close going round.
fn note_power_off(cx: &mut Context<'_>, card: CardId, reply: &BulkReply) {
    cx.slots.set_power(card, Power::off(cx.now));
    let status = match reply.card {
        CardStatus::Active => CardStatus::Inactive,
        other => other,
    };
    cx.slots.on_status(cx.now, card.slot, status);
}

/// Updates the slot from a request's reply, and works out what its caller gets.
fn settle(
    cx: &mut Context<'_>,
    request: &Request,
    command: &BulkCommand,
    reply: &BulkReply,
) -> Response {
    let mut response = match reply.outcome {
        Outcome::Failed(error) => Err(RequestError::Failed((!cx.wire.is_ascii()).then_some(error))),
        _ => Ok(reply.data.clone()),
    };
    // The card status in an escape's reply is not to be relied on.
    let Some(card) = request.card() else {
        return response;
    };
    // A card may answer and then leave. But once another has come, there is no
    // telling which of them answered.
    if !cx.slots.is_latest(card) {
        response = Err(RequestError::CardGone);
    }
    if command.op == Op::IccPowerOff {
        note_power_off(cx, card, reply);
    } else {
        cx.slots.on_status(cx.now, card.slot, reply.card);
    }
    match response {
        Ok(atr) if command.op == Op::IccPowerOn => {
            if !(2..=MAX_ATR_LEN).contains(&atr.len()) {
                return Err(RequestError::BadAtr(atr.len()));
            }
            cx.slots.power(card).ok_or(RequestError::CardGone)?;
            cx.slots.set_power(card, Power::On);
            Ok(atr)
        }
        Ok(data) if command.op == Op::XfrBlock && data.is_empty() => Err(RequestError::EmptyReply),
        Err(_) if cx.slots.power(card).is_none() => Err(RequestError::CardGone),
        response => response,
    }
}
