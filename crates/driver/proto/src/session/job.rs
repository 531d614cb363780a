//! One request on its way through the service.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::settings::{POWER_ON_PAUSES, REMOVAL_GRACE};
use super::slots::{Fingerprint, Slots};
use super::{CardId, Event, Request, RequestError, Response, Ticket};
use crate::proto::SlotError;

/// A power-on that took this long to fail is not tried again.
const QUICK_FAILURE: Duration = Duration::from_millis(1500);
/// Trying again does not help with these, and after an over-current it may do harm.
const LASTING_ERRORS: [SlotError; 6] = [
    SlotError::HW_ERROR,
    SlotError::ICC_PROTOCOL_NOT_SUPPORTED,
    SlotError::ICC_CLASS_NOT_SUPPORTED,
    SlotError::DEACTIVATED_PROTOCOL,
    SlotError::BAD_SLOT,
    SlotError::CMD_NOT_SUPPORTED,
];

#[derive(Debug)]
pub struct Job {
    /// `None` once the caller has its result, and for a request of the session's own.
    pub ticket: Option<Ticket>,
    pub request: Request,
    /// The card that it is for or, for an escape, that was in its slot.
    card: Option<CardId>,
    pub card_left: Option<Instant>,
    /// Whether its slot has been asked just for it.
    pub slot_checked: bool,
    /// Whether the command on the wire asks for the card's UID, on this power action's behalf.
    pub is_asking_uid: bool,
    /// The card that its power-on has found, while that card's UID is still to be read.
    pub found: Option<Fingerprint>,
    retries: usize,
    pub not_before: Option<Instant>,
}

impl Job {
    pub fn new(ticket: Ticket, request: Request, slots: &Slots) -> Self {
        Self {
            ticket: Some(ticket),
            ..Self::own(request, slots)
        }
    }

    /// A request that no caller waits for.
    pub fn own(request: Request, slots: &Slots) -> Self {
        Self {
            ticket: None,
            card: request
                .card()
                .or_else(|| Some(slots.card(request.slot())?.0)),
            request,
            card_left: None,
            slot_checked: false,
            is_asking_uid: false,
            found: None,
            retries: 0,
            not_before: None,
        }
    }

    pub fn is_escape(&self) -> bool {
        self.request.card().is_none()
    }

    pub fn finish(&mut self, response: Response, events: &mut VecDeque<Event>) {
        events.extend(
            self.ticket
                .take()
                .map(|ticket| Event::Done(ticket, response)),
        );
    }

    pub fn watch_card(&mut self, now: Instant, slots: &Slots) {
        if self.card.is_some_and(|card| slots.power(card).is_none()) {
            self.card_left.get_or_insert(now);
        }
    }

    /// When its caller stops waiting because the card has left.
    pub fn grace_ends(&self) -> Option<Instant> {
        Some(self.ticket.and(self.card_left)? + REMOVAL_GRACE)
    }

    /// Whether it is a power-on that is to be tried again, and if so sets the time.
    /// Unlike an APDU, a power-on can be repeated without harm.
    pub fn retries(&mut self, now: Instant, took: Duration, response: &Response) -> bool {
        let (Request::PowerOn(_), Err(RequestError::Failed(error))) = (&self.request, response)
        else {
            return false;
        };
        let may_pass = took < QUICK_FAILURE && error.is_none_or(|it| !LASTING_ERRORS.contains(&it));
        let pause = POWER_ON_PAUSES.get(self.retries).filter(|_| may_pass);
        self.retries += 1;
        self.not_before = pause.map(|pause| now + *pause);
        pause.is_some()
    }
}
