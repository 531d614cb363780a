//! One slot as pcscd uses it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::channel::Channel;
use super::codes::Code;
use super::presence::{Presence, Protocol, Wait};
use super::slot_state::{PowerOn, SlotState};
use super::{stragglers, threads};
use crate::session::{CardId, Request, RequestError, Response};

#[derive(Debug)]
pub struct Slot {
    pub channel: Arc<Channel>,
    pub index: u8,
}

impl Slot {
    fn state(&self) -> &SlotState {
        self.channel.slot_state(self.index)
    }

    fn presence(&self) -> MutexGuard<'_, Presence<CardId>> {
        self.state().presence.lock()
    }

    fn request(&self, request: Request) -> Result<Bytes, RequestError> {
        self.channel.reader.request_blocking(request)
    }

    pub fn push_events(&self) {
        let card = self.presence().next_card();
        let is_ready = card.is_none_or(|card| self.prepare_within_budget(card));
        let mut presence = self.presence();
        let is_same = presence.next_card() == card;
        presence.push_events(is_ready && is_same);
    }

    /// pcscd serves no one before it has powered each card that is there at its start.
    fn prepare_within_budget(&self, card: CardId) -> bool {
        let response = self.channel.request_later(Request::PowerOn(card));
        let in_time = (self.channel).within_card_budget(|limit| response.recv_timeout(limit).ok());
        let is_ready = in_time.is_some();
        let power_on = in_time.map_or(PowerOn::Running(response), PowerOn::Done);
        *self.state().first_power_on.lock() = Some((card, power_on));
        is_ready
    }

    /// Powers a card before pcscd is shown it. pcscd would hold the reader's lock
    /// meanwhile, which it also needs to open other readers.
    fn prepare(&self, card: CardId) {
        let response = self.power_on(card);
        *self.state().first_power_on.lock() = Some((card, PowerOn::Done(response)));
    }

    pub fn is_present(&self) -> bool {
        self.presence().poll().is_some()
    }

    /// Like `is_present`, but never counts as the host having looked.
    pub fn has_card(&self) -> bool {
        self.presence().card().is_some()
    }

    /// The ATR, while the card is here and powered.
    pub fn atr(&self) -> Option<Bytes> {
        let card = self.presence().card()?;
        let (powered, atr) = self.state().atr.lock().clone()?;
        (powered == card).then_some(atr)
    }

    pub fn wait(&self, timeout: Duration) {
        let _waiting = threads::Waiting::begin();
        let end = Instant::now() + timeout;
        let mut presence = self.presence();
        let mut prepared = None;
        loop {
            while let Some(card) = presence.next_card().filter(|card| prepared != Some(*card)) {
                MutexGuard::unlocked(&mut presence, || self.prepare(card));
                prepared = Some(card);
            }
            match presence.wait(Instant::now()) {
                Wait::Drain(limit) => {
                    let sure = MutexGuard::unlocked(&mut presence, || stragglers::outwait(limit));
                    presence.drained(sure);
                }
                Wait::Sleep(until) if Instant::now() < end => {
                    let until = until.map_or(end, |at| at.min(end));
                    self.state().changed.wait_until(&mut presence, until);
                }
                Wait::Sleep(_) | Wait::Return => return,
            }
        }
    }

    pub fn interrupt_wait(&self) {
        self.presence().interrupt();
        self.state().changed.notify_all();
    }

    pub fn select_protocol(&self) -> Result<Code, Code> {
        if !self.presence().client_connects() {
            return Err(Code::CommunicationError);
        }
        // After SCardReconnect with SCARD_LEAVE_CARD, pcscd takes a card that
        // it has powered down for powered, and would never power it up.
        if self.atr().is_none() {
            self.power_up()?;
        }
        Ok(Code::Success)
    }

    fn powering<T>(&self, action: impl FnOnce() -> T) -> T {
        self.presence().set_powering(true);
        let result = action();
        if self.presence().set_powering(false) {
            self.state().changed.notify_all();
        }
        result
    }

    /// Whether a client's power action is left out, as one that an old handle asks for.
    pub fn is_spared(&self) -> bool {
        self.presence().needs_no_reset() && !threads::is_event_thread()
    }

    pub fn power_up(&self) -> Result<Bytes, Code> {
        let card = self.presence().poll().ok_or(Code::PowerAction)?;
        if let Some(atr) = self.atr().filter(|_| self.is_spared()) {
            return Ok(atr);
        }
        let result = self.powering(|| self.power_on(card));
        *self.state().atr.lock() = result.clone().ok().map(|atr| (card, atr));
        self.presence()
            .set_untouched(result.is_ok().then_some(card));
        result.map_err(power_error)
    }

    fn power_on(&self, card: CardId) -> Response {
        let earlier = self.state().first_power_on.lock().take();
        match earlier.filter(|(of, _)| *of == card) {
            Some((_, PowerOn::Done(response))) => response,
            Some((_, PowerOn::Running(response))) => {
                response.recv().unwrap_or(Err(RequestError::Closed))
            }
            None => self.request(Request::PowerOn(card)),
        }
    }

    pub fn power_down(&self) -> Result<Code, Code> {
        *self.state().atr.lock() = None;
        self.presence().set_untouched(None);
        let card = self.presence().card();
        (self.state().first_power_on.lock()).take_if(|(of, _)| card == Some(*of));
        match card.map(|card| self.powering(|| self.request(Request::PowerOff(card)))) {
            // A card that has left has no power either.
            None | Some(Ok(_) | Err(RequestError::CardGone)) => Ok(Code::Success),
            Some(Err(error)) => Err(power_error(error)),
        }
    }

    pub fn transmit(&self, apdu: &[u8], protocol: Protocol) -> Result<Bytes, Code> {
        let result = self.transmit_to_shown_card(apdu, protocol);
        if result == Err(Code::IccNotPresent) {
            self.presence().note_straggler();
        }
        result
    }

    fn transmit_to_shown_card(&self, apdu: &[u8], protocol: Protocol) -> Result<Bytes, Code> {
        let mut presence = self.presence();
        let card = presence.card().ok_or(Code::IccNotPresent)?;
        // Not `IccNotPresent`: pcscd would mark the slot empty, and hide the new card.
        if presence.is_for_an_earlier_card(protocol) {
            return Err(Code::CommunicationError);
        }
        presence.set_untouched(None);
        drop(presence);
        Ok(self.request(Request::Transmit(card, Bytes::copy_from_slice(apdu)))?)
    }

    pub fn escape(&self, data: &[u8]) -> Result<Bytes, Code> {
        // It may change what the next reset does.
        self.presence().set_untouched(None);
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
