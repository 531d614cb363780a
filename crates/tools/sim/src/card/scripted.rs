//! A card that plays a recording once and in order, or answers from it in any order.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::interface::{Answer, Card, contactless_atr};
use crate::text::{decode_text, printable, read_limited, spaced_hex};
use ccid_bridge_cards::recording::{Recording, Step};

/// ISO 7816-4: no precise diagnosis.
const UNEXPECTED: [u8; 2] = [0x6F, 0x00];
const GET_UID: [u8; 5] = [0xFF, 0xCA, 0x00, 0x00, 0x00];
/// An application that tries again for ever must not fill the memory.
const MAX_SURPRISES: usize = 20;

/// The APDUs that scripts did not expect, in words. Clones share the list.
#[derive(Clone, Debug, Default)]
pub struct Surprises(Arc<Mutex<Vec<String>>>);

impl Surprises {
    fn add(&self, surprise: String) {
        let mut all = self.0.lock();
        if all.len() < MAX_SURPRISES && !all.contains(&surprise) {
            tracing::error!("{surprise}");
            all.push(surprise);
        }
    }

    pub fn all(&self) -> Vec<String> {
        self.0.lock().clone()
    }
}

#[derive(Debug)]
pub struct Scripted {
    file: String,
    uid: Vec<u8>,
    atr: Vec<u8>,
    steps: Vec<Step>,
    is_any_order: bool,
    /// In any order: whether each step has been played.
    played: Vec<bool>,
    /// In order: the index of the next step. It outlasts the power, which pcscd cuts whenever the card is idle.
    next: usize,
    has_had_power: bool,
    surprises: Surprises,
}

/// GET DATA, READER CONTROL, SLOT CONTROL and TEST never reach a real card. Any program may
/// send them, and a uFR's driver keeps them, so a script neither demands nor forbids them.
fn is_the_couplers(apdu: &[u8]) -> bool {
    matches!(apdu, [0xFF, 0xCA | 0xF0 | 0xFB | 0xFD, ..])
}

fn is_optional(step: &Step) -> bool {
    (step.command.as_ref()).is_none_or(|command| is_the_couplers(&command.start()))
}

fn expects(step: &Step, apdu: &[u8]) -> bool {
    step.command.as_ref().is_some_and(|it| it.matches(apdu))
}

fn answer_of(step: &Step) -> Answer {
    step.answer.clone().map_or(Answer::Mute, Answer::Now)
}

impl Scripted {
    /// With no `uid` the script gives it, or else `spare_uid` does.
    pub fn load(
        path: &Path,
        slot: u8,
        is_any_order: bool,
        uid: Option<Vec<u8>>,
        spare_uid: Vec<u8>,
        surprises: Surprises,
    ) -> Result<Self, String> {
        let file = printable(&path.to_string_lossy());
        let bytes = read_limited(path).map_err(|error| format!("cannot read {file}: {error}"))?;
        let text = decode_text(&bytes).map_err(|error| format!("{file}: {error}"))?;
        let script = Recording::parse(&text, slot);
        let mut script = script.map_err(|error| format!("{file}: {error:#}"))?;
        let tells_uid = |step: &Step| is_optional(step) && expects(step, &GET_UID);
        let uid = uid.or(script.uid);
        if uid.is_some() {
            script.steps.retain(|step| !tells_uid(step));
        }
        let mut told = script.steps.iter().filter(|step| tells_uid(step));
        let told = told.find_map(|step| step.answer.as_ref()?.strip_suffix(&[0x90, 0x00]));
        let reset = script.steps.iter().find(|step| step.command.is_none());
        let atr = script.atr.or(reset.and_then(|step| step.answer.clone()));
        Ok(Self {
            file,
            uid: uid.or(told.map(Vec::from)).unwrap_or(spare_uid),
            atr: atr.unwrap_or_else(|| contactless_atr(b"ccid-bridge")),
            is_any_order,
            played: vec![false; script.steps.len()],
            steps: script.steps,
            next: 0,
            has_had_power: false,
            surprises,
        })
    }

    /// The index of the next step that must be played.
    fn due(&self) -> usize {
        let rest = self.steps[self.next..].iter();
        self.next + rest.take_while(|step| is_optional(step)).count()
    }

    fn play_in_order(&mut self, fits: impl Fn(&Step) -> bool) -> Option<usize> {
        let mut near = self.next..self.steps.len().min(self.due() + 1);
        let index = near.find(|index| fits(&self.steps[*index]))?;
        self.next = index + 1;
        Some(index)
    }

    /// The first command that fits decides. If the script has it several times, its answers
    /// come in turn, and the last one stays.
    fn play_in_any_order(&mut self, fits: impl Fn(&Step) -> bool) -> Option<usize> {
        let command = &self.steps.iter().find(|step| fits(step))?.command;
        let mut turns =
            (0..self.steps.len()).filter(|index| self.steps[*index].command == *command);
        let unplayed = turns.clone().find(|index| !self.played[*index]);
        let index = unplayed.or_else(|| turns.next_back())?;
        self.played[index] = true;
        Some(index)
    }

    fn refuse(&self, apdu: &[u8]) -> Answer {
        let (file, got) = (&self.file, spaced_hex(apdu));
        let due = self.steps.get(self.due());
        let due = due.and_then(|step| Some((step.line, step.command.as_ref()?)));
        self.surprises.add(match (due, self.steps.last()) {
            _ if self.is_any_order => format!("{file}: no line expects {got}"),
            (Some((line, wanted)), _) => {
                format!("{file}: line {line} expects {wanted}, but the card got {got}")
            }
            (None, Some(Step { line, .. })) => {
                format!("{file}: nothing is expected after line {line}, but the card got {got}")
            }
            (None, None) => format!("{file}: nothing is expected, but the card got {got}"),
        });
        Answer::Now(UNEXPECTED.into())
    }
}

impl Card for Scripted {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        let is_reset = std::mem::replace(&mut self.has_had_power, true);
        if let Some(step) = self.steps.get(self.next)
            && is_reset
            && !self.is_any_order
            && let (None, Some(atr)) = (&step.command, &step.answer)
        {
            self.atr.clone_from(atr);
            self.next += 1;
        }
        Some(self.atr.clone())
    }

    fn recorded(&mut self, apdu: &[u8]) -> Option<Answer> {
        let fits =
            |step: &Step| expects(step, apdu) && (is_optional(step) || !is_the_couplers(apdu));
        // The driver asks for the UID before each reset, which must not pass that reset over.
        let is_before_reset = self
            .steps
            .get(self.next)
            .is_some_and(|step| step.command.is_none());
        if apdu == GET_UID && is_before_reset && !self.is_any_order {
            return None;
        }
        let played = if self.is_any_order {
            self.play_in_any_order(fits)
        } else {
            self.play_in_order(fits)
        };
        match played {
            Some(index) => Some(answer_of(&self.steps[index])),
            None if is_the_couplers(apdu) => None,
            None => Some(self.refuse(apdu)),
        }
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        self.refuse(apdu)
    }

    fn unplayed(&self) -> Option<usize> {
        let rest = self.steps.iter().zip(&self.played).skip(self.next);
        let unplayed = rest.filter(|(step, is_played)| !**is_played && !is_optional(step));
        Some(unplayed.count())
    }
}
