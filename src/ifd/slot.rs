//! One slot as pcscd uses it: carries out what `presence` decides.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::channel::Channel;
use super::codes::Code;
use super::presence::{Caller, Now, Power, PowerAction, Presence, Refusal, Sight, ThreadId, Wait};
use super::slot_state::SlotState;
use super::{premise, threads};
use crate::session::{CardId, Request, RequestError, Response};

#[derive(Debug)]
pub struct Slot {
    pub channel: Arc<Channel>,
    pub index: u8,
}

impl Caller for Slot {
    fn client(&self) -> Option<ThreadId> {
        threads::client()
    }

    fn reads(&self) -> Option<u64> {
        premise::own_reads()
    }

    fn sight(&self) -> Sight {
        premise::sight()
    }

    fn now(&self) -> Now {
        self.state().now()
    }
}

/// Stops the slot's free clock for as long as it lives.
struct Exchange<'a>(&'a SlotState);

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.0.clock.lock().start(Instant::now());
    }
}

impl Slot {
    fn state(&self) -> &SlotState {
        self.channel.slot_state(self.index)
    }

    fn decide<T>(&self, decision: impl FnOnce(&mut Presence<CardId, Bytes>) -> T) -> T {
        let mut presence = self.state().presence.lock();
        let result = decision(&mut presence);
        if presence.needs_event_thread() {
            self.state().changed.notify_all();
        }
        result
    }

    fn request(&self, request: Request) -> Response {
        self.state().clock.lock().stop(Instant::now());
        let _exchange = Exchange(self.state());
        self.channel.request(request)
    }

    /// A card that is there from the start is there for the first client, if it is quick.
    pub fn push_events(&self) {
        let mut presence = self.state().presence.lock();
        // A client can ask for the same tag.
        if !presence.push_events() {
            return;
        }
        self.channel.power_new_cards();
        self.channel.within_card_budget(|limit| {
            (self.state().changed).wait_while_for(&mut presence, |it| it.awaits_power_on(), limit)
        });
        presence.wait(self.sight(), self.now());
    }

    pub fn wait(&self, timeout: Duration) {
        threads::serves_no_client();
        let end = Instant::now() + timeout;
        let mut presence = self.state().presence.lock();
        loop {
            // Before the looks, so that no delay of this thread's passes for another's sleep.
            let now = self.now();
            for thread in presence.begin_look() {
                let seen = MutexGuard::unlocked(&mut presence, || premise::look_at(thread));
                presence.seen(thread, seen, self.now());
            }
            let wait = presence.wait(self.sight(), now);
            if presence.has_card_to_power() {
                self.channel.power_new_cards();
            }
            match wait {
                Wait::Return => return,
                Wait::TakeCensus => {
                    let census = MutexGuard::unlocked(&mut presence, premise::census);
                    presence.set_census(census, self.now());
                }
                Wait::Sleep(_) if now.real >= end => return presence.time_out(),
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

    /// Returns the card that is left in it.
    pub fn close(&self) -> Option<CardId> {
        self.decide(Presence::close)
    }

    pub fn is_present(&self) -> bool {
        self.decide(|presence| presence.is_present(self))
    }

    /// Like `is_present`, but never counts as the host having looked.
    pub fn has_card(&self) -> bool {
        self.decide(Presence::has_card)
    }

    pub fn atr(&self) -> Option<Bytes> {
        self.decide(Presence::atr)
    }

    pub fn select_protocol(&self) -> Result<Code, Code> {
        if !self.decide(|presence| presence.connect(self)) {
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
        // pcscd ignores the result, and could not end while its event thread waited for it.
        if threads::client().is_none() && self.decide(|presence| presence.has_event_thread()) {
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
        premise::on_apdu(apdu);
        let refusal = match self.decide(|presence| presence.transmit(self)) {
            Ok(card) => match self.request(Request::Transmit(card, Bytes::copy_from_slice(apdu))) {
                Err(RequestError::CardGone) => self.decide(|presence| presence.card_left(self)),
                response => return Ok(response?),
            },
            Err(refusal) => refusal,
        };
        match refusal {
            Refusal::NoCard => Err(Code::IccNotPresent),
            Refusal::NotThisCard => {
                premise::expect_an_apdu();
                Err(Code::CommunicationError)
            }
        }
    }

    pub fn escape(&self, data: &[u8]) -> Result<Bytes, Code> {
        self.decide(|presence| presence.escape(self));
        let (slot, data) = (self.index, Bytes::copy_from_slice(data));
        Ok(self.request(Request::Escape { slot, data })?)
    }
}

fn power_error(error: RequestError) -> Code {
    match error {
        RequestError::CardGone | RequestError::Failed(_) | RequestError::BadAtr(_) => {
            Code::PowerAction
        }
        other => other.into(),
    }
}
