//! Keeps a thread on each slot that matches, through restarts of pcscd.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::sync::mpsc::Sender;
use std::thread::JoinHandle;
use std::time::Duration;

use pcsc::{Context, Scope};

use super::slot_watcher::{Event, Watcher};
use super::{Filter, explain, list_readers};

/// How soon a new reader, or a restarted pcscd, is noticed.
pub const SCAN_PERIOD: Duration = Duration::from_millis(500);
/// A reader is gone once so many scans have missed it. A pcscd that is starting
/// or stopping lists none for a moment.
const MISSED_SCANS: u8 = 6;

enum SlotThread {
    Running(JoinHandle<Watcher>),
    /// It remembers its card, so that a restart of pcscd is not a second tap.
    Idle {
        watcher: Watcher,
        missed: u8,
    },
}

#[expect(missing_debug_implementations, reason = "the pcsc crate has none")]
pub struct Supervisor {
    filter: Filter,
    events: Sender<Event>,
    context: Option<Context>,
    slots: BTreeMap<CString, SlotThread>,
    last_note: String,
    /// Gets each change in what is being watched, as a sentence.
    note: fn(&str),
    /// How many scans in a row pcscd has refused.
    pub refusals: u8,
}

impl Supervisor {
    pub fn new(filter: Filter, events: Sender<Event>, note: fn(&str)) -> Self {
        Self {
            filter,
            events,
            context: None,
            slots: BTreeMap::new(),
            last_note: String::new(),
            note,
            refusals: 0,
        }
    }

    fn readers(&mut self) -> Result<Vec<CString>, pcsc::Error> {
        let context = self.context.take();
        let context = context.map_or_else(|| Context::establish(Scope::System), Ok)?;
        let names = list_readers(&context)?;
        self.context = Some(context);
        Ok(self.filter.apply(names))
    }

    fn say(&mut self, message: String) {
        if message != self.last_note {
            (self.note)(&message);
            self.last_note = message;
        }
    }

    /// To be called every `SCAN_PERIOD`.
    pub fn scan(&mut self) {
        let listed = self.readers();
        self.refusals = match listed {
            Err(pcsc::Error::SecurityViolation) => self.refusals.saturating_add(1),
            _ => 0,
        };
        let names = match listed {
            Ok(names) => names,
            Err(error) => return self.say(format!("{}; waiting", explain(error))),
        };
        let shown: Vec<_> = names.iter().map(|name| name.to_string_lossy()).collect();
        self.say(match shown.is_empty() {
            true => "no reader matches; waiting for one".into(),
            false => format!("watching {}", shown.join(", ")),
        });
        for name in &names {
            let new = || SlotThread::Idle {
                watcher: Watcher::new(name.clone(), self.events.clone()),
                missed: 0,
            };
            self.slots.entry(name.clone()).or_insert_with(new);
        }
        let slots = std::mem::take(&mut self.slots).into_iter();
        let kept = slots.filter_map(|(name, slot)| {
            let (mut watcher, missed) = match slot {
                SlotThread::Running(thread) if thread.is_finished() => (thread.join().ok()?, 1),
                SlotThread::Running(_) => return Some((name, slot)),
                SlotThread::Idle { watcher, missed } => (watcher, missed + 1),
            };
            if names.contains(&name) {
                Some((
                    name,
                    SlotThread::Running(std::thread::spawn(|| watcher.run())),
                ))
            } else if missed < MISSED_SCANS {
                Some((name, SlotThread::Idle { watcher, missed }))
            } else {
                watcher.lose_card();
                None
            }
        });
        self.slots = kept.collect();
    }
}
