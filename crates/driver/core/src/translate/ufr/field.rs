//! Tracks which card is in the uFR's field, and powers a smart card and sends it APDUs.
//!
//! The reader reports nothing by itself, so it is polled for a UID, and each change becomes a CCID
//! notification. Once a smart card is *activated* (taken to ISO 14443-4), the reader stops looking
//! for cards, and the card's presence must be checked in another way: see `PresenceCheck`.

use std::time::{Duration, Instant};

use super::card_type::CardType;
use super::error::UfrError;
use super::greeting::DESELECT;
use super::line::{Line, PING};
use super::packet::{Request, code};
use super::{LEAST_POLL_INTERVAL, Timing};
use crate::proto::{CardStatus, Message, Notification, SlotChange, SlotError};

pub const NO_CARD: u8 = 0x08;
/// The reader's error codes for an APDU or a reply that is too long.
const SIZE_ERRORS: [u8; 3] = [0x05, 0x10, 0x71];
/// An R(NAK), which ISO 14443-4 gives as the way to check for a card without disturbing it.
/// That the reader's command does just that is a guess: its manual calls the reply an I-block.
const PROBE: Request<'_> = Request::new(code::R_BLOCK, [0, 50]);
/// How often a poll is tried, since a card at the edge of the field may miss one.
const TRIES: usize = 3;
/// The longest that the reader can be asked to wait for a card, in milliseconds.
const APDU_TIMEOUT: u8 = 0xFF;
/// The reader needs about 200 ms to see that a card has left.
const REMOVAL_TIME: Duration = Duration::from_millis(250);
/// How long every poll may fail. A passenger who holds up two cards for a moment must not end the link.
const BLIND_LIMIT: Duration = Duration::from_secs(5);
/// How long every poll may fail on a new link, whose session waits 3.5 s for the slot's status.
const FIRST_BLIND_LIMIT: Duration = Duration::from_secs(1);

/// Why a command for the card has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Link(UfrError),
    Slot(SlotError),
}

impl Failure {
    pub const MUTE: Self = Self::Slot(SlotError::ICC_MUTE);
}

impl From<UfrError> for Failure {
    fn from(error: UfrError) -> Self {
        Self::Link(error)
    }
}

#[derive(Clone, Debug)]
pub struct Card {
    pub uid: Vec<u8>,
    pub kind: CardType,
    pub is_powered: bool,
}

/// How to tell that an activated smart card is still there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PresenceCheck {
    /// The card answers `PROBE`.
    Probe,
    /// The reader gives a UID, though it may go on giving it after the card has left.
    Uid,
    /// The reader gives no UID, so only a failed APDU shows that the card has left.
    None,
}

#[derive(Debug)]
pub struct Field {
    pub line: Line,
    pub card: Option<Card>,
    /// This is set while a smart card is activated.
    activated: Option<PresenceCheck>,
    /// Whether another card could have taken this one's place unseen while it was last activated.
    is_doubtful: bool,
    /// The UID of a card that has stopped answering, and until when the reader may go on giving it.
    lost: Option<(Vec<u8>, Instant)>,
    /// The error that has spoilt the last poll.
    poll_error: Option<u8>,
    /// Since when every poll has ended in an error.
    blind_since: Option<Instant>,
    timing: Timing,
    pub next_poll: Instant,
}

impl Field {
    pub fn new(line: Line, timing: Timing) -> Self {
        Self {
            next_poll: line.now(),
            line,
            card: None,
            activated: None,
            is_doubtful: false,
            lost: None,
            poll_error: None,
            blind_since: None,
            timing,
        }
    }

    pub fn status(&self) -> CardStatus {
        match &self.card {
            None => CardStatus::Absent,
            Some(card) if card.is_powered => CardStatus::Active,
            Some(_) => CardStatus::Inactive,
        }
    }

    /// Changes the card that the session is shown. A swap is a removal and then an insertion.
    fn show(&mut self, new: Option<(Vec<u8>, CardType)>) {
        if self.card.is_some() {
            self.notify(false);
        }
        self.card = new.map(|(uid, kind)| Card {
            uid,
            kind,
            is_powered: false,
        });
        self.is_doubtful = false;
        if self.card.is_some() {
            self.notify(true);
        }
    }

    fn notify(&self, present: bool) {
        let change = SlotChange {
            present,
            changed: true,
        };
        let notice = Notification::new(0, &[change]);
        self.line.state().messages.push(Message::Notify(notice));
    }

    fn has_uid(&self, uid: &[u8]) -> bool {
        self.card.as_ref().is_some_and(|card| card.uid == uid)
    }

    /// Returns the UID and the SAK of the card that the reader sees, if any.
    async fn read_uid(&mut self) -> Result<Option<(Vec<u8>, u8)>, UfrError> {
        // Only a card that is known can be lost by mistake. A new one is found at the next poll.
        let tries = if self.card.is_some() { TRIES } else { 1 };
        for tried in 1..=tries {
            match self.line.exchange(Request::new(code::UID, [0, 0])).await? {
                Ok(reply) => {
                    let [sak, len] = reply.parameters;
                    let uid = reply.data.get(..len.into()).filter(|uid| !uid.is_empty());
                    let uid = uid.ok_or(UfrError::Nonsense(code::UID))?;
                    return Ok(Some((uid.into(), sak)));
                }
                Err(NO_CARD) => break,
                Err(error) if tried == tries => self.poll_error = Some(error),
                Err(_) => {
                    self.line.pause(LEAST_POLL_INTERVAL).await;
                    self.next_poll = self.line.now() + self.timing.poll_interval;
                }
            }
        }
        Ok(None)
    }

    async fn read_type(&mut self) -> Result<Option<u8>, UfrError> {
        let request = Request::new(code::CARD_TYPE, [0, 0]);
        match self.line.exchange(request).await? {
            Ok(reply) => return Ok(Some(reply.parameters[0])),
            Err(NO_CARD) => {}
            Err(error) => self.poll_error = Some(error),
        }
        // It counts as a second poll.
        self.next_poll += LEAST_POLL_INTERVAL;
        Ok(None)
    }

    async fn answers_probe(&self) -> Result<bool, UfrError> {
        for _ in 0..TRIES {
            if self.line.exchange(PROBE).await?.is_ok() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Polls until the reader has looked for a card without an error. Only then may the link show
    /// as up.
    pub async fn start(&mut self) -> Result<(), UfrError> {
        self.deselect().await?;
        loop {
            self.poll_within(FIRST_BLIND_LIMIT).await?;
            if self.blind_since.is_none() {
                return Ok(());
            }
            // The pause is not `poll_interval`, which may be longer than the session waits.
            self.line.pause(2 * LEAST_POLL_INTERVAL).await;
        }
    }

    pub async fn poll(&mut self) -> Result<(), UfrError> {
        self.poll_within(BLIND_LIMIT).await
    }

    /// Fails when every poll for `limit` has had an error.
    async fn poll_within(&mut self, limit: Duration) -> Result<(), UfrError> {
        self.poll_error = None;
        self.look().await?;
        let now = self.line.now();
        match self.poll_error {
            // With a card activated, the reader is not expected to look.
            Some(error) if self.activated.is_none() => {
                let since = *self.blind_since.get_or_insert(now);
                if now >= since + limit {
                    return Err(UfrError::Blind(error));
                }
            }
            _ => self.blind_since = None,
        }
        Ok(())
    }

    /// Makes one poll, and shows the session what has changed.
    async fn look(&mut self) -> Result<(), UfrError> {
        self.next_poll = self.line.now() + self.timing.poll_interval;
        if self.activated == Some(PresenceCheck::Probe) {
            if self.answers_probe().await? {
                return Ok(());
            }
            self.lose_card().await?;
        }
        let found = self.read_uid().await?;
        if found.is_none() && self.activated == Some(PresenceCheck::None) {
            return Ok(());
        }
        if found.as_ref().is_some_and(|(uid, _)| self.has_uid(uid)) {
            return Ok(());
        }
        self.show(None);
        self.power_off().await?;
        self.lost.take_if(|(_, until)| *until <= self.line.now());
        let Some((uid, sak)) = found else {
            return Ok(());
        };
        if self.lost.as_ref().is_some_and(|(lost, _)| *lost == uid) {
            return Ok(());
        }
        let Some(kind) = self.read_type().await? else {
            return Ok(());
        };
        // The UID is read again, since the type might otherwise be another card's.
        let again = self.read_uid().await?;
        if again.is_some_and(|(again, _)| again == uid) {
            self.show(Some((uid, CardType::of(kind, sak))));
        }
        Ok(())
    }

    /// Fails unless the card that was powered is still the one that the reader sees.
    pub async fn confirm(&mut self) -> Result<(), Failure> {
        self.poll().await?;
        if self.status() != CardStatus::Active {
            return Err(Failure::MUTE);
        }
        Ok(())
    }

    /// Reports a card that has stopped answering as gone. If it is still there, it shows as a new one.
    pub async fn lose_card(&mut self) -> Result<(), UfrError> {
        let uid = self.card.as_ref().map(|card| card.uid.clone());
        self.show(None);
        self.power_off().await?;
        self.lost = uid.map(|uid| (uid, self.line.now() + REMOVAL_TIME));
        Ok(())
    }

    /// Ends a smart card's activation, without which the reader would see no further card.
    pub async fn deselect(&mut self) -> Result<(), UfrError> {
        let check = self.activated.take();
        self.is_doubtful = check.is_some_and(|check| check != PresenceCheck::Probe);
        self.line.exchange(DESELECT).await.map(drop)
    }

    pub async fn power_off(&mut self) -> Result<(), UfrError> {
        if let Some(card) = &mut self.card {
            card.is_powered = false;
        }
        match self.activated {
            Some(_) => self.deselect().await,
            None => Ok(()),
        }
    }

    /// Returns the ATR.
    pub async fn power_on(&mut self) -> Result<Vec<u8>, Failure> {
        if self.status() == CardStatus::Active {
            self.power_off().await?;
        }
        let kind = self.card.as_ref().ok_or(Failure::MUTE)?.kind;
        if kind == CardType::Smart && self.activated.is_none() {
            self.activate().await?;
        }
        if let Some(card) = &mut self.card {
            card.is_powered = true;
        }
        if kind != CardType::Smart {
            self.confirm().await?;
        }
        Ok(kind.atr())
    }

    async fn activate(&mut self) -> Result<(), Failure> {
        if std::mem::take(&mut self.is_doubtful) {
            self.line.pause(REMOVAL_TIME).await;
            let found = self.read_uid().await?;
            if !found.is_some_and(|(uid, _)| self.has_uid(&uid)) {
                self.show(None);
                return Err(Failure::MUTE);
            }
        }
        let request = Request::new(code::ACTIVATE, [0, 0]);
        if self.line.exchange(request).await?.is_err() {
            self.deselect().await?;
            self.poll().await?;
            return Err(Failure::MUTE);
        }
        let answers = self.timing.probes && self.answers_probe().await?;
        let found = self.read_uid().await?;
        self.activated = Some(match (answers, &found) {
            (true, _) => PresenceCheck::Probe,
            (false, Some(_)) => PresenceCheck::Uid,
            (false, None) => PresenceCheck::None,
        });
        match found {
            // It stays activated: a card with a random UID would have yet another one next time.
            Some((uid, _)) if !self.has_uid(&uid) => {
                self.show(Some((uid, CardType::Smart)));
                Err(Failure::MUTE)
            }
            _ => Ok(()),
        }
    }

    pub async fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Failure> {
        let request = Request {
            data: apdu,
            ..Request::new(code::APDU, [0, APDU_TIMEOUT])
        };
        match self.line.exchange(request).await? {
            Ok(reply) => {
                self.next_poll = self.line.now() + self.timing.poll_interval;
                Ok(reply.data)
            }
            Err(error) if SIZE_ERRORS.contains(&error) => {
                // An error names no command, so only a reply shows that we are still in step.
                if self.line.exchange(PING).await?.is_err() {
                    return Err(UfrError::Mismatch.into());
                }
                Err(Failure::Slot(SlotError::TOO_LONG))
            }
            // The card may yet answer, and that would pass for the next APDU's reply.
            Err(_) => {
                self.lose_card().await?;
                Err(Failure::MUTE)
            }
        }
    }
}
