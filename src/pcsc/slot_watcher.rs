//! Follows one slot. Each has a thread, since reading a UID has to wait for
//! any other application's transaction.

use std::convert::Infallible;
use std::ffi::CString;
use std::sync::mpsc::Sender;
use std::time::{Duration, SystemTime};

use pcsc::{Context, Error, Protocols, ReaderState, Scope, State};

use super::{Connection, Reader};
use crate::card::Interpreter;
use crate::card::atr::Atr;

/// libpcsclite does not wake for a swap while its count of events stands at zero.
const RECHECK: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Movement {
    Tap,
    Removal,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Card {
    pub atr: Option<Vec<u8>>,
    pub uid: Option<Vec<u8>>,
}

impl Card {
    pub fn name(&self) -> Option<String> {
        self.atr.as_deref().map(|atr| Atr::parse(atr).card_name())
    }
}

#[derive(Debug)]
pub struct Event {
    pub time: SystemTime,
    pub reader: String,
    pub movement: Movement,
    pub card: Card,
}

#[derive(Debug)]
pub struct Watcher {
    name: CString,
    events: Sender<Event>,
    card: Option<Card>,
}

/// pcscd counts insertions and removals in 16 bits.
fn events_between(earlier: u32, later: u32) -> u32 {
    later.wrapping_sub(earlier) & 0xFFFF
}

impl Watcher {
    pub fn new(name: CString, events: Sender<Event>) -> Self {
        Self {
            name,
            events,
            card: None,
        }
    }

    /// Returns when the reader or pcscd has gone.
    pub fn run(mut self) -> Self {
        let Err(_) = self.follow();
        self
    }

    pub fn lose_card(&mut self) {
        if let Some(card) = self.card.take() {
            self.report(SystemTime::now(), Movement::Removal, card);
        }
    }

    fn report(&self, time: SystemTime, movement: Movement, card: Card) {
        let reader = self.name.to_string_lossy().into();
        // Only fails while the program ends.
        let _ = self.events.send(Event {
            time,
            reader,
            movement,
            card,
        });
    }

    fn follow(&mut self) -> Result<Infallible, Error> {
        let reader = Reader::new(Context::establish(Scope::System)?, self.name.clone());
        let mut counted = None;
        loop {
            // Asked afresh: after a wait that timed out, the old state may lack the ATR.
            let mut states = [reader.state()?];
            if states[0].event_state().contains(State::UNKNOWN) {
                return Err(Error::UnknownReader);
            }
            self.update(&reader, &states[0], counted)?;
            counted = Some(states[0].event_count());
            states[0].sync_current_state();
            match reader.context.get_status_change(RECHECK, &mut states) {
                Ok(()) | Err(Error::Timeout) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// `counted` is pcscd's count at the last look, if this pcscd had one.
    fn update(
        &mut self,
        reader: &Reader,
        state: &ReaderState,
        counted: Option<u32>,
    ) -> Result<(), Error> {
        let time = SystemTime::now();
        let present = state.event_state().contains(State::PRESENT);
        let changes = counted.map(|counted| events_between(counted, state.event_count()));
        if changes == Some(0) && present == self.card.is_some() {
            return Ok(());
        }
        let accounted = u32::from(self.card.is_some()) + u32::from(present);
        if changes.is_some() || !present {
            self.lose_card();
        }
        // Cards that came and went while this thread was held up.
        for _ in 0..changes.unwrap_or(0).saturating_sub(accounted) / 2 {
            self.report(time, Movement::Tap, Card::default());
            self.report(time, Movement::Removal, Card::default());
        }
        if present {
            let card = identify(reader, state)?;
            if self.card.as_ref() != Some(&card) {
                self.lose_card();
                self.card = Some(card.clone());
                self.report(time, Movement::Tap, card);
            }
        }
        Ok(())
    }
}

fn identify(reader: &Reader, state: &ReaderState) -> Result<Card, Error> {
    let atr = Some(state.atr().to_vec()).filter(|atr| !atr.is_empty());
    if !Atr::parse(state.atr()).may_have_uid(reader.dialect) {
        return Ok(Card { atr, uid: None });
    }
    let uid = Connection::to_card(reader, Protocols::ANY)
        .transaction(|exchange| Interpreter::new(exchange, reader.dialect).uid());
    // After a removal and an insertion, the UID may be the next card's.
    let swapped = events_between(state.event_count(), reader.state()?.event_count()) >= 2;
    let uid = uid.ok().flatten().filter(|_| !swapped);
    Ok(Card { atr, uid })
}
