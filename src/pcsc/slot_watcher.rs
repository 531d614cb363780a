//! Turns the states that pcscd shows for one slot into taps and removals.
//!
//! Whether a card is present is not enough to go by, since a whole tap can pass between two looks.
//! So this follows pcscd's event counter, which goes up by one for each insertion and each removal.
//! That counter has three quirks:
//!
//! - pcscd can show a change before it counts it, and can take the change back meanwhile.
//! - A card that is there when a reader starts is never counted.
//! - The counter can go back: for a moment, when libpcsclite gives a stale copy, or for good, when
//!   the reader is a new one under the old name.

use std::ffi::CString;
use std::io::ErrorKind;
use std::sync::mpsc::Sender;
use std::time::{Duration, SystemTime};

use pcsc::{Context, Error, ReaderState, Scope, State};

use super::Reader;
use super::connection::Bystander;
use super::reader::parts;
use super::states::look_out_of_turn;
use crate::card::Interpreter;
use crate::card::atr::Atr;
use crate::card::dialect::Dialect;
use crate::control;

/// The pause between two looks at a mute card, and after pcscd has failed.
const PAUSE: Duration = Duration::from_millis(200);
/// A counter that has gone back is believed once it has been seen so this many times in a row.
const SETBACKS_TO_BELIEVE: u8 = 3;
/// The counter wraps around, so one that seems further ahead than this is behind.
const MAX_ADVANCE: u16 = u16::MAX / 2;

/// How much the user wants to know of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    Uids,
    /// No card is asked for its UID.
    Taps,
    /// The slot is followed only to keep a mute card in it from delaying the others.
    Nothing,
}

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
    /// Whether our driver has refused to tell this user a UID.
    pub is_refused: bool,
}

/// pcscd's event counter, and whether it showed a card at the same moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Count {
    events: u16,
    is_present: bool,
}

/// What has happened between two counts.
#[derive(Clone, Copy, Debug)]
struct Progress {
    /// The number of insertions and removals.
    changes: u16,
    /// Where those lead. It lags pcscd's counter by one while an event is unexplained.
    reached: Count,
}

impl Count {
    /// Returns the fewest changes that explain both counts, or `None` if the counter has gone back.
    fn progress_to(self, later: Self) -> Option<Progress> {
        let counted = later.events.wrapping_sub(self.events);
        if counted > MAX_ADVANCE {
            return None;
        }
        let presence_differs = later.is_present != self.is_present;
        if counted == 0 {
            // A change waits until it is counted, except for a reader's first card, which may never be.
            let is_first_card = later.events == 0 && later.is_present && presence_differs;
            return Some(Progress {
                changes: is_first_card.into(),
                reached: if is_first_card { later } else { self },
            });
        }
        // Only an odd number of changes can fill or empty the slot. If the counter disagrees, one
        // of the two states showed a change before it was counted.
        let is_consistent = (counted % 2 == 1) == presence_differs;
        let changes = if is_consistent { counted } else { counted - 1 };
        let reached = Self {
            events: self.events.wrapping_add(changes),
            is_present: later.is_present,
        };
        Some(Progress { changes, reached })
    }

    /// Whether no other card can have been shown since this count's: at most, that one has left.
    fn rules_out_a_next_card(self, later: Self) -> bool {
        match later.events.wrapping_sub(self.events) {
            0 => true,
            1 => !later.is_present,
            _ => false,
        }
    }
}

/// What pcscd shows of a slot at one moment.
#[derive(Debug)]
pub struct Snapshot {
    /// It is `None` while the reader is unavailable.
    count: Option<Count>,
    atr: Vec<u8>,
}

impl Snapshot {
    pub fn of(state: &ReaderState) -> Self {
        let count = Count {
            events: u16::try_from(state.event_count()).unwrap_or_default(),
            is_present: state.event_state().contains(State::PRESENT),
        };
        let is_available = !state.event_state().contains(State::UNAVAILABLE);
        Self {
            count: is_available.then_some(count),
            atr: state.atr().into(),
        }
    }

    fn is_mute(&self) -> bool {
        self.count.is_some_and(|count| count.is_present) && self.atr.is_empty()
    }
}

/// Takes the snapshots of one slot, and sends an `Event` for each tap and removal.
#[derive(Debug)]
pub struct Watcher {
    pub name: CString,
    pub interest: Interest,
    events: Sender<Event>,
    /// The card whose tap has been reported, and whose removal has not.
    card: Option<Card>,
    /// How far the reports have got. It is `None` until this pcscd has been looked at.
    reported: Option<Count>,
    /// What pcscd showed when `card` was reported. It can be one event ahead of `reported`.
    tapped_at: Option<Count>,
    /// How many snapshots in a row have had a counter that had gone back.
    setbacks: u8,
    /// Whether our driver has refused to tell this user a UID.
    is_refused: bool,
}

impl Watcher {
    pub fn new(name: CString, interest: Interest, events: Sender<Event>) -> Self {
        Self {
            name,
            interest,
            events,
            card: None,
            reported: None,
            tapped_at: None,
            setbacks: 0,
            is_refused: false,
        }
    }

    /// Call this when the next snapshot may come from another pcscd. A card that is still there
    /// is then known by its ATR and UID.
    pub fn forget_count(&mut self) {
        self.reported = None;
    }

    /// Reports the removal of the card, if there is one.
    pub fn lose_card(&mut self) {
        if let Some(card) = self.card.take() {
            self.report(SystemTime::now(), Movement::Removal, card);
        }
    }

    /// Whether `work` would do anything. Unlike that, this never waits.
    pub fn has_work(&self, snapshot: &Snapshot) -> bool {
        match (self.reported, snapshot.count) {
            (Some(_), Some(count)) => self.has_news(count) || snapshot.is_mute(),
            (None, None) => self.card.is_some(),
            _ => true,
        }
    }

    fn has_news(&self, now: Count) -> bool {
        let is_unchanged_since = |earlier: Option<Count>| {
            let progress = earlier.and_then(|earlier| earlier.progress_to(now));
            progress.is_some_and(|progress| progress.changes == 0)
        };
        // If the counter reveals an unseen tap from before the present card, that waits for the
        // card to leave. Otherwise the present card would be reported twice.
        let is_same_card = self.reported.is_some() && is_unchanged_since(self.tapped_at);
        !is_same_card && !is_unchanged_since(self.reported)
    }

    /// Reports what has changed. This can wait for a UID, and lasts as long as a mute card stays.
    pub fn work(&mut self, snapshot: Snapshot) {
        if self.try_work(&snapshot).is_err() {
            self.forget_count();
            std::thread::sleep(PAUSE);
        }
    }

    fn try_work(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        self.update(snapshot)?;
        if snapshot.is_mute() {
            self.outwait_mute_card()?;
        }
        Ok(())
    }

    /// libpcsclite sleeps whenever it looks at a mute card, so this slot is polled apart from the others.
    fn outwait_mute_card(&mut self) -> Result<(), Error> {
        let context = Context::establish(Scope::System)?;
        loop {
            let states = look_out_of_turn(&context, std::slice::from_ref(&self.name))?;
            let snapshot = Snapshot::of(&states[0]);
            self.update(&snapshot)?;
            if !snapshot.is_mute() {
                return Ok(());
            }
            std::thread::sleep(PAUSE);
        }
    }

    fn report(&self, time: SystemTime, movement: Movement, card: Card) {
        if self.interest == Interest::Nothing {
            return;
        }
        let reader = self.name.to_string_lossy().into();
        // Only fails while the program ends.
        let _ = self.events.send(Event {
            time,
            reader,
            movement,
            card,
            is_refused: self.is_refused,
        });
    }

    fn update(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        let time = SystemTime::now();
        let Some(count) = snapshot.count else {
            self.forget_count();
            self.lose_card();
            return Ok(());
        };
        if !self.has_news(count) || !self.catch_up(time, count) {
            return Ok(());
        }
        self.setbacks = 0;
        self.tapped_at = count.is_present.then_some(count);
        if !count.is_present {
            self.lose_card();
            return Ok(());
        }
        let card = Card {
            atr: (!snapshot.atr.is_empty()).then(|| snapshot.atr.clone()),
            uid: self.read_uid(&snapshot.atr, count)?,
        };
        // The card is still known here only if the counter could not be followed.
        if self.card.as_ref() != Some(&card) {
            self.lose_card();
            self.card = Some(card.clone());
            self.report(time, Movement::Tap, card);
        }
        Ok(())
    }

    /// Reports all that came before the slot's present state. Returns false if `now` may be stale.
    fn catch_up(&mut self, time: SystemTime, now: Count) -> bool {
        let Some(before) = self.reported else {
            self.reported = Some(now);
            return true;
        };
        let Some(progress) = before.progress_to(now) else {
            self.setbacks += 1;
            let is_new_reader = self.setbacks >= SETBACKS_TO_BELIEVE;
            if is_new_reader {
                self.reported = Some(now);
            }
            return is_new_reader;
        };
        self.lose_card();
        // Besides the old card's removal and the new one's arrival, each two changes are a tap.
        let seen_changes = u16::from(before.is_present) + u16::from(now.is_present);
        for _ in 0..(progress.changes - seen_changes) / 2 {
            self.report(time, Movement::Tap, Card::default());
            self.report(time, Movement::Removal, Card::default());
        }
        self.reported = Some(progress.reached);
        true
    }

    /// Returns the UID of the card that was there at `count`, and never another card's.
    fn read_uid(&mut self, atr: &[u8], count: Count) -> Result<Option<Vec<u8>>, Error> {
        let dialect = Dialect::of_reader(&self.name.to_string_lossy());
        if self.interest != Interest::Uids || !Atr::parse(atr).may_have_uid(dialect) {
            return Ok(None);
        }
        // Not kept: pcscd has 200 contexts for all its applications.
        let reader = Reader::new(Context::establish(Scope::System)?, self.name.clone());
        let name = reader.name();
        let slot = parts(&name);
        let from_driver = control::uid(slot.label, slot.slot).map_err(|error| error.kind());
        let (uid, is_ours) = match from_driver {
            Ok(uid) => (Some(uid), true),
            // Another driver's reader can only be asked through a handle.
            Err(ErrorKind::NotFound | ErrorKind::Unsupported) => {
                let uid = Interpreter::new(&mut Bystander(&reader), dialect).uid();
                (uid.ok().flatten(), false)
            }
            Err(kind) => {
                self.is_refused = kind == ErrorKind::PermissionDenied;
                return Ok(None);
            }
        };
        let Some(now) = Snapshot::of(&reader.state()?).count else {
            return Ok(None);
        };
        // Once pcscd has counted a removal, our driver may be showing it the next card already.
        let is_its_own = if is_ours {
            now.events == count.events
        } else {
            count.rules_out_a_next_card(now)
        };
        Ok(uid.filter(|_| is_its_own))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each sight is a count and whether a card is there. A card's ATR tells when it came.
    fn events(sights: &[Option<(u16, bool)>]) -> Vec<Event> {
        let (sender, events) = std::sync::mpsc::channel();
        let mut watcher = Watcher::new(c"gate 00 00".into(), Interest::Taps, sender);
        for sight in sights {
            let sight = Snapshot {
                count: sight.map(|(events, is_present)| Count { events, is_present }),
                atr: vec![
                    0x3B,
                    sight.map_or(0, |(events, _)| events.to_le_bytes()[0] | 1),
                ],
            };
            if watcher.has_work(&sight) {
                watcher.work(sight);
            }
        }
        events.try_iter().collect()
    }

    /// A tap is `+`, and a removal `-`.
    fn reported(sights: &[Option<(u16, bool)>]) -> String {
        let sign = |event: &Event| match event.movement {
            Movement::Tap => '+',
            Movement::Removal => '-',
        };
        events(sights).iter().map(sign).collect()
    }

    #[test]
    fn a_change_that_shows_before_it_is_counted_is_one_change() {
        // Each card shows, is taken back, is counted, and goes before that is counted.
        let moments = [(0, true), (0, false), (1, true), (1, false), (2, false)];
        let visit = |start: u16| moments.map(|(events, is_present)| (start + events, is_present));
        let all = [2, 4, 6].map(visit).concat();
        // Whichever of those moments are looked at.
        for choice in 1..1 << all.len() {
            let is_seen = |moment: &usize| choice >> moment & 1 == 1;
            let seen = (0..all.len()).filter(is_seen).map(|moment| all[moment]);
            let sights = Vec::from_iter(seen.chain([(8, false)]).map(Some));
            let first = (0..all.len()).find(is_seen).unwrap();
            let gone_by_then = (first + 2) / moments.len();
            assert_eq!(
                reported(&sights),
                "+-".repeat(3 - gone_by_then),
                "{sights:?}"
            );
            let events = events(&sights);
            for card in [3, 5, 7] {
                let is_its = |event: &&Event| event.card.atr == Some(vec![0x3B, card]);
                let lines = events.iter().filter(is_its).count();
                let may_be_nameless = !sights.contains(&Some((card.into(), true)));
                assert!(lines == 2 || (lines == 0 && may_be_nameless), "{sights:?}");
            }
        }
    }

    #[test]
    fn the_card_that_a_new_reader_starts_with_is_a_tap() {
        assert_eq!(
            reported(&[(0, false), (0, true), (1, false)].map(Some)),
            "+-"
        );
    }

    #[test]
    fn a_readers_first_card_that_shows_before_it_is_counted_is_one_tap() {
        let sights = [
            (0, false),
            (0, true),
            (0, false),
            (1, true),
            (2, false),
            (3, true),
        ];
        assert_eq!(reported(&sights.map(Some)), "+-+");
    }

    #[test]
    fn a_uid_may_be_the_next_cards_as_soon_as_that_shows() {
        let count = |(events, is_present)| Count { events, is_present };
        let later = [
            (3, true),
            (3, false),
            (4, false),
            (4, true),
            (5, false),
            (2, false),
        ];
        let is_safe = later.map(|later| count((3, true)).rules_out_a_next_card(count(later)));
        assert_eq!(is_safe, [true, true, true, false, false, false]);
    }

    #[test]
    fn the_count_wraps_around() {
        assert_eq!(reported(&[(0xFFFE, false), (1, true)].map(Some)), "+-+");
    }

    #[test]
    fn a_count_that_goes_back_invents_no_taps() {
        let stale = [(6, false), (7, true), (6, false), (7, true), (8, false)];
        assert_eq!(reported(&stale.map(Some)), "+-");
        let replugged = [(9, true), (0, false), (0, false), (0, false), (1, true)];
        assert_eq!(reported(&replugged.map(Some)), "+-+");
    }

    #[test]
    fn a_reader_that_fails_only_loses_its_card() {
        let sights = [Some((9, true)), None, None, Some((10, true))];
        assert_eq!(reported(&sights), "+-+");
    }
}
