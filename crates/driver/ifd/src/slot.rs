//! One slot as pcscd uses it: each IFDHandler function of `mod.rs` ends in a method here.
//!
//! A method asks `presence` what to do, and then does it: it sends a request to the reader,
//! reads /proc, or sleeps. All of them run on pcscd's threads. `presence` explains the two
//! kinds of those, the event thread and the client threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::channel::Channel;
use super::codes::Code;
use super::presence::{
    Caller, Now, Power, PowerAction, Presence, Refusal, ThreadId, Visibility, Wait,
};
use super::slot_state::SlotState;
use super::{premise, threads};
use crate::session::{CardId, Request, RequestError, Response};

#[derive(Debug)]
pub struct Slot {
    pub channel: Arc<Channel>,
    pub index: u8,
}

/// A `Slot` is made for one call, so it also describes the thread that makes that call.
impl Caller for Slot {
    fn client(&self) -> Option<ThreadId> {
        threads::client()
    }

    fn reads(&self) -> Option<u64> {
        premise::own_reads()
    }

    fn visibility(&self) -> Visibility {
        premise::visibility()
    }

    fn now(&self) -> Now {
        self.state().now()
    }
}

/// Keeps the slot's clock paused until it is dropped, even by a panic.
struct ClockPause<'a>(&'a SlotState);

impl<'a> ClockPause<'a> {
    fn begin(state: &'a SlotState) -> Self {
        state.clock.lock().pause(Instant::now());
        Self(state)
    }
}

impl Drop for ClockPause<'_> {
    fn drop(&mut self) {
        self.0.clock.lock().resume(Instant::now());
    }
}

impl Slot {
    fn state(&self) -> &SlotState {
        self.channel.slot_state(self.index)
    }

    /// Runs `decision` under the lock, and wakes the event thread if that has given it work.
    fn decide<T>(&self, decision: impl FnOnce(&mut Presence<CardId, Bytes>) -> T) -> T {
        let mut presence = self.state().presence.lock();
        let result = decision(&mut presence);
        if presence.needs_event_thread() {
            self.state().changed.notify_all();
        }
        result
    }

    /// Waits for the coupler's response. pcscd holds its lock on the slot meanwhile.
    fn request(&self, request: Request) -> Response {
        let _pause = ClockPause::begin(self.state());
        self.channel.request(request)
    }

    /// pcscd has asked for the function that its event thread will wait in. A card that is
    /// in the slot already gets a moment for its power-on, so that the first client finds it.
    pub fn expect_event_thread(&self) {
        let mut presence = self.state().presence.lock();
        // An application can ask for the same thing, with SCardGetAttrib.
        if !presence.expect_event_thread() {
            return;
        }
        self.channel.power_new_cards();
        self.channel.within_card_budget(|limit| {
            let changed = &self.state().changed;
            changed.wait_while_for(&mut presence, |presence| presence.awaits_power_on(), limit)
        });
        // pcscd asks for the card before its first wait, so take that wait's step now.
        presence.wait(self.visibility(), self.now());
    }

    /// The event thread's wait. It returns when pcscd has something to see, or after `timeout`.
    pub fn wait(&self, timeout: Duration) {
        threads::serves_no_client();
        let end = Instant::now() + timeout;
        let mut presence = self.state().presence.lock();
        loop {
            // The time is read first, so that a delay of this thread's in the inspections
            // cannot make another thread seem stuck.
            let now = self.now();
            for thread in presence.begin_inspection() {
                let state = MutexGuard::unlocked(&mut presence, || premise::inspect(thread));
                presence.note_thread_state(thread, state, self.now());
            }
            let wait = presence.wait(self.visibility(), now);
            if presence.has_card_to_power() {
                self.channel.power_new_cards();
            }
            match wait {
                Wait::Return => return,
                Wait::TakeCensus => {
                    let census = MutexGuard::unlocked(&mut presence, premise::census);
                    presence.set_census(census, self.now());
                }
                Wait::Sleep(_) if now.real >= end => {
                    presence.time_out();
                    return;
                }
                Wait::Sleep(until) => {
                    let until = until.map_or(end, |at| at.min(end));
                    self.state().changed.wait_until(&mut presence, until);
                }
            }
        }
    }

    pub fn interrupt_wait(&self) {
        self.decide(Presence::interrupt);
    }

    /// Returns the card that is left in the slot.
    pub fn close(&self) -> Option<CardId> {
        self.decide(Presence::close)
    }

    pub fn is_present(&self) -> bool {
        self.decide(|presence| presence.is_present(self))
    }

    /// Unlike `is_present`, this does not count as pcscd having seen the answer.
    pub fn has_card(&self) -> bool {
        self.decide(Presence::has_card)
    }

    pub fn atr(&self) -> Option<Bytes> {
        self.decide(Presence::atr)
    }

    /// The coupler picks the protocol itself, so this only makes sure of a powered card.
    pub fn select_protocol(&self) -> Result<Code, Code> {
        let has_card = self.decide(|presence| presence.connect(self));
        if !has_card {
            return Err(Code::CommunicationError);
        }
        // After SCardReconnect with SCARD_LEAVE_CARD, pcscd takes a card that
        // it has powered down for powered, and would never power it up.
        if self.atr().is_none() {
            self.power_up(PowerAction::Up)?;
        }
        premise::expect_an_apdu();
        Ok(Code::Success)
    }

    pub fn power_up(&self, action: PowerAction) -> Result<Bytes, Code> {
        match self.decide(|presence| presence.power(self, action)) {
            Power::Answer(atr) => atr.ok_or(Code::PowerAction),
            Power::Send(card) => {
                let atr = self.request(Request::PowerOn(card));
                self.decide(|presence| presence.powered(self, action, card, atr.clone().ok()));
                atr.map_err(power_error)
            }
        }
    }

    pub fn power_down(&self) -> Result<Code, Code> {
        let action = PowerAction::Down;
        let Power::Send(card) = self.decide(|presence| presence.power(self, action)) else {
            return Ok(Code::Success);
        };
        let is_event_thread =
            threads::client().is_none() && self.decide(|presence| presence.has_event_thread());
        // That thread ignores the result, and pcscd could not end while it waited for one.
        if is_event_thread {
            self.channel.power_off_soon(card);
            return Ok(Code::Success);
        }
        let response = self.request(Request::PowerOff(card));
        self.decide(|presence| presence.powered(self, action, card, None));
        match response {
            // A card that has left has no power either.
            Ok(_) | Err(RequestError::CardGone) => Ok(Code::Success),
            Err(error) => Err(power_error(error)),
        }
    }

    pub fn transmit(&self, apdu: &[u8]) -> Result<Bytes, Code> {
        premise::check_reads_of_apdu(apdu);
        let refusal = match self.decide(|presence| presence.transmit(self)) {
            Ok(card) => {
                let request = Request::Transmit(card, Bytes::copy_from_slice(apdu));
                match self.request(request) {
                    Err(RequestError::CardGone) => self.decide(|presence| presence.card_left(self)),
                    response => return Ok(response?),
                }
            }
            Err(refusal) => refusal,
        };
        match refusal {
            Refusal::NoCard => Err(Code::IccNotPresent),
            Refusal::NotThisCard => {
                // The refusal may be due to a pcscd that reads less than `presence` assumes.
                premise::expect_an_apdu();
                Err(Code::CommunicationError)
            }
        }
    }

    pub fn escape(&self, data: &[u8]) -> Result<Bytes, Code> {
        self.decide(|presence| presence.escape(self));
        let request = Request::Escape {
            slot: self.index,
            data: Bytes::copy_from_slice(data),
        };
        Ok(self.request(request)?)
    }
}

/// On `PowerAction`, pcscd shows the card as mute.
fn power_error(error: RequestError) -> Code {
    match error {
        RequestError::CardGone | RequestError::Failed(_) | RequestError::BadAtr(_) => {
            Code::PowerAction
        }
        other => other.into(),
    }
}
