//! One slot as pcscd uses it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::channel::Channel;
use super::codes::Code;
use super::presence::{Presence, Wait};
use super::slot_state::SlotState;
use super::{stragglers, threads};
use crate::session::{CardId, Request, RequestError};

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
        self.presence().push_events();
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
        loop {
            match presence.wait(Instant::now()) {
                Wait::Drain(limit) => {
                    MutexGuard::unlocked(&mut presence, || stragglers::outwait(limit));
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

    fn power_request(&self, request: Request) -> Result<Bytes, RequestError> {
        self.presence().set_powering(true);
        let result = self.request(request);
        if self.presence().set_powering(false) {
            self.state().changed.notify_all();
        }
        result
    }

    pub fn power_up(&self) -> Result<Bytes, Code> {
        let card = self.presence().poll().ok_or(Code::PowerAction)?;
        let result = self.power_request(Request::PowerOn(card));
        *self.state().atr.lock() = result.clone().ok().map(|atr| (card, atr));
        result.map_err(power_error)
    }

    pub fn power_down(&self) -> Result<Code, Code> {
        *self.state().atr.lock() = None;
        let card = self.presence().card();
        match card.map(|card| self.power_request(Request::PowerOff(card))) {
            // A card that has left has no power either.
            None | Some(Ok(_) | Err(RequestError::CardGone)) => Ok(Code::Success),
            Some(Err(error)) => Err(power_error(error)),
        }
    }

    /// `raw` APDUs come from clients for which pcscd selects no protocol.
    pub fn transmit(&self, apdu: &[u8], raw: bool) -> Result<Bytes, Code> {
        let result = self.transmit_to_shown_card(apdu, raw);
        if result == Err(Code::IccNotPresent) {
            self.presence().note_straggler();
        }
        result
    }

    fn transmit_to_shown_card(&self, apdu: &[u8], raw: bool) -> Result<Bytes, Code> {
        let presence = self.presence();
        let card = presence.card().ok_or(Code::IccNotPresent)?;
        // Not `IccNotPresent`: pcscd would mark the slot empty, and hide the new card.
        if !raw && presence.has_only_old_handles() {
            return Err(Code::CommunicationError);
        }
        drop(presence);
        Ok(self.request(Request::Transmit(card, Bytes::copy_from_slice(apdu)))?)
    }

    pub fn escape(&self, data: &[u8]) -> Result<Bytes, Code> {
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
