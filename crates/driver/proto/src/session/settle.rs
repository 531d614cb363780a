//! What a reply means for its slot, and for its caller.

use std::time::Instant;

use super::slots::{Power, Slots};
use super::wire::Wire;
use super::{CardId, Request, RequestError, Response};
use crate::proto::{BulkCommand, BulkReply, CardStatus, MAX_ATR_LEN, Op, Outcome, SlotError};

/// The card counts as off whatever the coupler says, so that a coupler that
/// will not power it off cannot keep a reset or a close going round.
pub fn note_power_off(now: Instant, slots: &mut Slots, card: CardId, reply: &BulkReply) {
    slots.set_power(card, Power::off(now));
    let status = match reply.card {
        CardStatus::Active => CardStatus::Inactive,
        other => other,
    };
    slots.on_status(now, card.slot, status);
}

/// Updates the slot from a request's reply, and works out what its caller gets.
pub fn settle(
    now: Instant,
    wire: &Wire,
    slots: &mut Slots,
    request: &Request,
    command: &BulkCommand,
    reply: &BulkReply,
) -> Response {
    let mut response = match reply.outcome {
        // Such a failure is only about the slot: the escape's own status is in its data.
        Outcome::Failed(_) if command.op == Op::Escape && !reply.data.is_empty() => {
            Ok(reply.data.clone())
        }
        Outcome::Failed(SlotError::FORBIDDEN) if wire.settings.medium.via_daemon => {
            Err(RequestError::Forbidden)
        }
        Outcome::Failed(error) => Err(RequestError::Failed((!wire.is_ascii()).then_some(error))),
        _ => Ok(reply.data.clone()),
    };
    // The card status in an escape's reply is not to be relied on.
    let Some(card) = request.card() else {
        return response;
    };
    // A card may answer and then leave. But once another has come, there is no
    // telling which of them answered.
    if !slots.is_latest(card) {
        response = Err(RequestError::CardGone);
    }
    if command.op == Op::IccPowerOff {
        note_power_off(now, slots, card, reply);
    } else {
        slots.on_status(now, card.slot, reply.card);
    }
    match response {
        Ok(atr) if command.op == Op::IccPowerOn => {
            if !(2..=MAX_ATR_LEN).contains(&atr.len()) {
                return Err(RequestError::BadAtr(atr.len()));
            }
            slots.power(card).ok_or(RequestError::CardGone)?;
            // It gets no APDU until `Slots::confirm` has found it to be the same card.
            slots.set_power(card, Power::Unclaimed);
            Ok(atr)
        }
        Ok(data) if command.op == Op::XfrBlock && data.is_empty() => Err(RequestError::EmptyReply),
        Err(_) if slots.power(card).is_none() => Err(RequestError::CardGone),
        response => response,
    }
}
