//! Knows whether the card in each slot answers. It does no I/O and reads no clock.
//!
//! The outcomes of the clients' own requests tell most of that. But nobody powers a SAM while pcscd
//! is not running or has powered it down, so it could die unseen. A card in a required slot
//! therefore gets a check, which is a power-on and a power-off, whenever no client has it powered.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::proto::{MAX_SLOTS, SlotError};
use crate::session::{RequestError, Response, Ticket};

/// pcscd powers a new card at once, which saves the check.
const FIRST_CHECK_DELAY: Duration = Duration::from_millis(500);
const CHECK_PERIOD: Duration = Duration::from_secs(60);

/// What a request does to a card.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    PowerOn,
    PowerOff,
    Transmit,
    /// The power-on of a check.
    Check,
}

/// What is known of the card in one slot.
#[derive(Clone, Copy, Debug)]
struct Card {
    /// This is `None` until the card has been tried.
    answers: Option<bool>,
    /// Whether a client has powered it. A check would then end that client's session.
    is_in_use: bool,
    check_at: Instant,
}

/// A request for a card that has not ended yet.
#[derive(Clone, Copy, Debug)]
struct Pending<T> {
    ticket: T,
    slot: u8,
    action: Action,
    /// Whether a client has asked for the card since this check began.
    is_overtaken: bool,
}

/// A request for a card that has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finished {
    pub slot: u8,
    /// Whether it was a check that has left the card powered for nobody.
    pub needs_power_off: bool,
}

/// `T` names a request. Only a session can make a `Ticket`, so the tests use numbers.
#[derive(Debug)]
pub struct CardWatch<T = Ticket> {
    required: Vec<u8>,
    cards: [Option<Card>; MAX_SLOTS],
    pending: VecDeque<Pending<T>>,
}

impl<T: Copy + PartialEq> CardWatch<T> {
    pub fn new() -> Self {
        Self {
            required: Vec::new(),
            cards: [None; MAX_SLOTS],
            pending: VecDeque::new(),
        }
    }

    pub fn require(&mut self, slots: &[u8]) {
        self.required = slots.to_vec();
    }

    pub fn is_required(&self, slot: u8) -> bool {
        self.required.contains(&slot)
    }

    /// Returns `None` if the slot is empty, or its card has not been tried.
    pub fn answers(&self, slot: u8) -> Option<bool> {
        self.card(slot)?.answers
    }

    /// The slot's card has left, or another has come.
    pub fn on_change(&mut self, now: Instant, slot: u8, has_card: bool) {
        self.pending.retain(|pending| pending.slot != slot);
        self.cards[usize::from(slot)] = has_card.then_some(Card {
            answers: None,
            is_in_use: false,
            check_at: now + FIRST_CHECK_DELAY,
        });
    }

    pub fn on_request(&mut self, ticket: T, slot: u8, action: Action) {
        for pending in &mut self.pending {
            pending.is_overtaken |= pending.slot == slot && pending.action == Action::Check;
        }
        self.pending.push_back(Pending {
            ticket,
            slot,
            action,
            is_overtaken: false,
        });
    }

    /// Returns `None` unless the request was for a card that is still there.
    pub fn on_response(
        &mut self,
        now: Instant,
        ticket: T,
        response: &Response,
    ) -> Option<Finished> {
        let is_this = |pending: &Pending<T>| pending.ticket == ticket;
        let position = self.pending.iter().position(is_this)?;
        let pending = self.pending.remove(position)?;
        let card = self.cards[usize::from(pending.slot)].as_mut()?;
        if let Some(answers) = shows_an_answer(pending.action, response) {
            card.answers = Some(answers);
            card.check_at = now + CHECK_PERIOD;
        }
        // A request that was withdrawn has changed nothing.
        if response != &Err(RequestError::Closed) {
            match pending.action {
                Action::PowerOn => card.is_in_use = response.is_ok(),
                Action::PowerOff => card.is_in_use = false,
                Action::Transmit | Action::Check => {}
            }
        }
        let is_own_check = pending.action == Action::Check && !pending.is_overtaken;
        Some(Finished {
            slot: pending.slot,
            needs_power_off: is_own_check && response.is_ok(),
        })
    }

    /// Returns the checks to withdraw. The session retries a power-on that fails, and a retry must
    /// not reset a card that a client has powered meanwhile.
    pub fn overtaken_checks(&self) -> impl Iterator<Item = T> {
        let overtaken = self.pending.iter().filter(|pending| pending.is_overtaken);
        overtaken.map(|pending| pending.ticket)
    }

    /// Returns when the next check is due, and for which slot.
    pub fn next_check(&self) -> Option<(Instant, u8)> {
        let due = |&slot: &u8| {
            let card = self.card(slot)?;
            let is_busy = self.pending.iter().any(|pending| pending.slot == slot);
            (!card.is_in_use && !is_busy).then_some((card.check_at, slot))
        };
        self.required.iter().filter_map(due).min()
    }

    /// Returns a slot that is to be checked now.
    pub fn take_due_check(&mut self, now: Instant) -> Option<u8> {
        let (_, slot) = self.next_check().filter(|(at, _)| *at <= now)?;
        self.cards[usize::from(slot)].as_mut()?.check_at = now + CHECK_PERIOD;
        Some(slot)
    }

    fn card(&self, slot: u8) -> Option<Card> {
        *self.cards.get(usize::from(slot))?
    }
}

/// Whether the response shows that the card answers. Returns `None` if it says nothing about the card.
fn shows_an_answer(action: Action, response: &Response) -> Option<bool> {
    match (action, response) {
        (Action::PowerOff, _) => None,
        (_, Ok(_)) => Some(true),
        // Any other error may be the fault of the APDU.
        (Action::Transmit, Err(RequestError::Failed(Some(error)))) => {
            let is_card_fault = [SlotError::ICC_MUTE, SlotError::HW_ERROR].contains(error);
            is_card_fault.then_some(false)
        }
        (_, Err(RequestError::Failed(_) | RequestError::BadAtr(_) | RequestError::EmptyReply)) => {
            Some(false)
        }
        (_, Err(_)) => None,
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    const SAM: u8 = 1;
    const ANSWER: Response = Ok(Bytes::from_static(&[0x3B, 0x00]));
    const MUTE: Response = Err(RequestError::Failed(Some(SlotError::ICC_MUTE)));

    fn with_two_cards(now: Instant) -> CardWatch<u8> {
        let mut watch = CardWatch::new();
        watch.require(&[SAM]);
        watch.on_change(now, 0, true);
        watch.on_change(now, SAM, true);
        watch
    }

    fn run(watch: &mut CardWatch<u8>, now: Instant, action: Action, response: Response) -> bool {
        watch.on_request(9, SAM, action);
        let finished = watch.on_response(now, 9, &response).unwrap();
        finished.needs_power_off
    }

    #[test]
    fn an_idle_required_card_is_checked_soon_and_then_each_minute() {
        let mut now = Instant::now();
        let mut watch = with_two_cards(now);
        assert_eq!(watch.take_due_check(now), None);
        assert_eq!(watch.answers(SAM), None);
        now += FIRST_CHECK_DELAY;
        for response in [ANSWER, MUTE, ANSWER] {
            let answers = response.is_ok();
            assert_eq!(watch.take_due_check(now), Some(SAM));
            assert_eq!(run(&mut watch, now, Action::Check, response), answers);
            assert_eq!(watch.answers(SAM), Some(answers));
            assert_eq!(watch.next_check(), Some((now + CHECK_PERIOD, SAM)));
            now += CHECK_PERIOD;
        }
    }

    #[test]
    fn a_card_in_use_is_left_alone_and_judged_by_its_apdus() {
        let now = Instant::now();
        let mut watch = with_two_cards(now);
        assert!(!run(&mut watch, now, Action::PowerOn, ANSWER));
        let too_long = Err(RequestError::Failed(Some(SlotError::TOO_LONG)));
        for (response, answers) in [(too_long, true), (MUTE, false), (ANSWER, true)] {
            run(&mut watch, now, Action::Transmit, response);
            assert_eq!(watch.answers(SAM), Some(answers));
            assert_eq!(watch.next_check(), None);
        }
        run(&mut watch, now, Action::PowerOff, Err(RequestError::Closed));
        assert_eq!(watch.next_check(), None);
        run(&mut watch, now, Action::PowerOff, Ok(Bytes::new()));
        assert_eq!(watch.next_check(), Some((now + CHECK_PERIOD, SAM)));
    }

    #[test]
    fn a_check_gives_way_to_a_client() {
        let now = Instant::now();
        let mut watch = with_two_cards(now);
        watch.on_request(1, SAM, Action::Check);
        watch.on_request(2, 0, Action::PowerOn);
        assert_eq!(watch.overtaken_checks().count(), 0);
        watch.on_request(3, SAM, Action::PowerOn);
        assert_eq!(watch.overtaken_checks().collect::<Vec<u8>>(), [1]);
        assert!(!watch.on_response(now, 1, &ANSWER).unwrap().needs_power_off);
        assert_eq!(watch.next_check(), None);
    }

    #[test]
    fn a_late_answer_does_not_vouch_for_the_next_card() {
        let now = Instant::now();
        let mut watch = with_two_cards(now);
        watch.on_request(1, SAM, Action::PowerOn);
        watch.on_change(now, SAM, true);
        assert_eq!(watch.on_response(now, 1, &ANSWER), None);
        assert_eq!(watch.answers(SAM), None);
    }
}
