//! A request, with what the service must remember about it between exchanges: who waits for it,
//! whether its card has left, and when a failed power-on is tried again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::proto::SlotError;
use crate::session::settings::{POWER_ON_PAUSES, REMOVAL_GRACE};
use crate::session::slots::{Fingerprint, Slots};
use crate::session::{CardId, Event, Request, RequestError, Response, Ticket};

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
    /// The caller's ticket. It is `None` once the caller has its result, and for a request that
    /// the session has made itself.
    pub ticket: Option<Ticket>,
    pub request: Request,
    /// The card that the request is for. For an escape, it is the card that was in the slot.
    card: Option<CardId>,
    /// When that card was first seen to be gone.
    pub card_left: Option<Instant>,
    /// Whether the step that prepares this request has been taken: a poll of its slot, a reading
    /// of the UID, or a power-on. It is taken only once.
    pub slot_checked: bool,
    /// Whether the command on the wire is GET DATA, which asks for the card's UID.
    pub is_asking_uid: bool,
    /// The card that its power-on has found, while that card's UID is still to be read.
    pub found: Option<Fingerprint>,
    retries: usize,
    /// When a failed power-on may be tried again.
    pub not_before: Option<Instant>,
}

impl Job {
    pub fn new(ticket: Ticket, request: Request, slots: &Slots) -> Self {
        Self {
            ticket: Some(ticket),
            ..Self::own(request, slots)
        }
    }

    /// Makes a request of the session's own, for which no caller waits.
    pub fn own(request: Request, slots: &Slots) -> Self {
        let card_in_slot = || slots.card(request.slot()).map(|(card, _)| card);
        Self {
            ticket: None,
            card: request.card().or_else(card_in_slot),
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
        if let Some(ticket) = self.ticket.take() {
            events.push_back(Event::Done(ticket, response));
        }
    }

    /// Notes the time if the job's card has left.
    pub fn watch_card(&mut self, now: Instant, slots: &Slots) {
        if self.card.is_some_and(|card| slots.power(card).is_none()) {
            self.card_left.get_or_insert(now);
        }
    }

    /// When its caller stops waiting because the card has left.
    pub fn grace_ends(&self) -> Option<Instant> {
        let left = self.card_left?;
        let has_caller = self.ticket.is_some();
        has_caller.then(|| left + REMOVAL_GRACE)
    }

    /// Sets the time for another try if a power-on has failed, and returns whether there will be
    /// one. Unlike an APDU, a power-on can be repeated without harm.
    pub fn schedule_retry(&mut self, now: Instant, took: Duration, response: &Response) -> bool {
        let (Request::PowerOn(_), Err(RequestError::Failed(error))) = (&self.request, response)
        else {
            return false;
        };
        let is_lasting = error.is_some_and(|error| LASTING_ERRORS.contains(&error));
        let pause = if took < QUICK_FAILURE && !is_lasting {
            POWER_ON_PAUSES.get(self.retries)
        } else {
            None
        };
        self.retries += 1;
        self.not_before = pause.map(|pause| now + *pause);
        pause.is_some()
    }
}
