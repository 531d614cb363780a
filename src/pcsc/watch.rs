//! Follows every slot that matches, through restarts of pcscd.
//!
//! One thread waits for all the slots, and lends a slot's `Watcher` to another thread for
//! whatever takes time. While one is out it polls, since `await_change` must have no company.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use pcsc::{Context, Error, ReaderState, Scope};

use super::slot_watcher::{Event, Interest, Snapshot, Watcher};
use super::{Filter, await_change, explain, list_readers, look};

/// How soon a new reader, or a restarted pcscd, is noticed. So is a swap while pcscd's count of
/// events stands at zero, for which libpcsclite does not wake.
pub const SCAN_PERIOD: Duration = Duration::from_millis(500);
const POLL_PERIOD: Duration = Duration::from_millis(10);
/// A reader is gone once so many scans have missed it. A pcscd that is starting
/// or stopping lists none for a moment.
const MISSED_SCANS: u8 = 6;

struct Slot {
    /// `None` while it is lent out. It outlasts pcscd, so that a restart is not a second tap.
    watcher: Option<Watcher>,
    /// How many scans in a row have not listed it.
    missed: u8,
    /// The watcher's count of events may be that of an earlier pcscd or reader.
    has_gap: bool,
}

#[expect(missing_debug_implementations, reason = "the pcsc crate has none")]
pub struct Supervisor {
    filter: Filter,
    interest: Interest,
    events: Sender<Event>,
    context: Option<Context>,
    slots: BTreeMap<CString, Slot>,
    returns: (Sender<Watcher>, Receiver<Watcher>),
    last_note: String,
    /// Gets each change in what is being watched, as a sentence.
    note: fn(&str),
    /// How many scans in a row pcscd has refused.
    pub refusals: u8,
}

impl Supervisor {
    pub fn new(filter: Filter, interest: Interest, events: Sender<Event>, note: fn(&str)) -> Self {
        Self {
            filter,
            interest,
            events,
            context: None,
            slots: BTreeMap::new(),
            returns: mpsc::channel(),
            last_note: String::new(),
            note,
            refusals: 0,
        }
    }

    /// Lists the readers, and follows them for one `SCAN_PERIOD`. It fails if the filter does.
    pub fn run_once(&mut self) -> anyhow::Result<()> {
        let end = Instant::now() + SCAN_PERIOD;
        let listed = self.list();
        self.refusals = match listed {
            Err(Error::SecurityViolation) => self.refusals.saturating_add(1),
            _ => 0,
        };
        match listed {
            Ok((context, names)) => {
                self.choose(names)?;
                // The next scan finds out what has gone, without a pause for the other readers.
                if self.follow(&context, end) == Err(Error::UnknownReader) {
                    std::thread::sleep(POLL_PERIOD);
                    return Ok(());
                }
            }
            Err(error) => {
                self.slots.values_mut().for_each(|slot| slot.has_gap = true);
                self.say(format!("{}; waiting", explain(error)));
            }
        }
        std::thread::sleep(end.saturating_duration_since(Instant::now()));
        Ok(())
    }

    fn list(&mut self) -> Result<(Context, Vec<CString>), Error> {
        let context = self.context.take();
        let context = context.map_or_else(|| Context::establish(Scope::System), Ok)?;
        let names = list_readers(&context)?;
        self.context = Some(context.clone());
        Ok((context, names))
    }

    fn say(&mut self, message: String) {
        if message != self.last_note {
            (self.note)(&message);
            self.last_note = message;
        }
    }

    fn choose(&mut self, all: Vec<CString>) -> anyhow::Result<()> {
        let last = all.last().cloned();
        let names = self.filter.select(all)?;
        let shown: Vec<_> = names.iter().map(|name| name.to_string_lossy()).collect();
        self.say(match shown.is_empty() {
            true => "no reader matches; waiting for one".into(),
            false => format!("watching {}", shown.join(", ")),
        });
        let mut wanted = BTreeMap::from_iter(names.into_iter().map(|name| (name, self.interest)));
        // `await_change` names it anyway, so a mute card there must be kept out of the way too.
        if let Some(last) = last {
            wanted.entry(last).or_insert(Interest::Nothing);
        }
        self.slots.retain(|name, slot| {
            let Some(watcher) = &mut slot.watcher else {
                return true;
            };
            let stays = match wanted.get(name) {
                Some(interest) => {
                    slot.missed = 0;
                    *interest == watcher.interest
                }
                None => {
                    slot.missed += 1;
                    slot.has_gap = true;
                    slot.missed < MISSED_SCANS
                }
            };
            if !stays {
                watcher.lose_card();
            }
            stays
        });
        for (name, interest) in wanted {
            self.slots.entry(name.clone()).or_insert_with(|| Slot {
                watcher: Some(Watcher::new(name, interest, self.events.clone())),
                missed: 0,
                has_gap: false,
            });
        }
        Ok(())
    }

    fn follow(&mut self, context: &Context, end: Instant) -> Result<(), Error> {
        let mut states = look(context, &self.names_at_hand())?;
        loop {
            states.iter().for_each(|state| self.pass_on(state));
            let Some(left) = end.checked_duration_since(Instant::now()) else {
                return Ok(());
            };
            if self.slots.values().any(|slot| slot.watcher.is_none()) {
                self.take_back();
                states = look(context, &self.names_at_hand())?;
            } else if states.is_empty() {
                return Ok(());
            } else {
                await_change(context, left, &mut states)?;
            }
        }
    }

    fn names_at_hand(&self) -> Vec<CString> {
        let slots = self.slots.iter();
        let at_hand = slots.filter(|(_, slot)| slot.watcher.is_some() && slot.missed == 0);
        at_hand.map(|(name, _)| name.clone()).collect()
    }

    fn pass_on(&mut self, state: &ReaderState) {
        let Some(slot) = self.slots.get_mut(state.name()) else {
            return;
        };
        let Some(mut watcher) = slot.watcher.take() else {
            return;
        };
        if std::mem::take(&mut slot.has_gap) {
            watcher.forget_count();
        }
        let snapshot = Snapshot::of(state);
        if !watcher.has_work(&snapshot) {
            slot.watcher = Some(watcher);
            return;
        }
        let returns = self.returns.0.clone();
        std::thread::spawn(move || {
            watcher.work(snapshot);
            // Only fails while the program ends.
            let _ = returns.send(watcher);
        });
    }

    fn take_back(&mut self) {
        let first = self.returns.1.recv_timeout(POLL_PERIOD);
        for watcher in first.into_iter().chain(self.returns.1.try_iter()) {
            if let Some(slot) = self.slots.get_mut(&watcher.name) {
                slot.watcher = Some(watcher);
            }
        }
    }
}
