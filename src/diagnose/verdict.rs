//! Whether a reader can take a ticket. `status`, `doctor` and the metrics all show this verdict.
//!
//! A reader is ready when its link is up, pcscd lists it or will, nothing has blinded it, and each
//! required slot holds a card that answers. What is not known is never taken for good.

use super::listing::{Listing, missing_slots};
use crate::cause::{Cause, Trouble};
use crate::config::ReaderConfig;
use crate::proto::Blinding;
use crate::reader::{LinkState, SlotState, Status};
use crate::text::counted;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ready,
    /// It has at least one obstacle. The first is the one to mend first.
    NotReady(Vec<Trouble>),
    Unknown(Trouble),
    Disabled,
}

impl Verdict {
    /// Judges a reader whose owner has told its status.
    pub(super) fn of(reader: &ReaderConfig, status: &Status, listing: Listing) -> Self {
        match status.link {
            LinkState::Up => {}
            LinkState::Connecting => return Self::because(connecting()),
            LinkState::Down => {
                return Self::because(status.last_error.clone().unwrap_or_else(connecting));
            }
        }
        let mut obstacles = Vec::new();
        let mut doubt = None;
        match listing {
            Listing::Slots(listed) => {
                let declared = status
                    .identity
                    .as_ref()
                    .map(|coupler| coupler.capabilities.slots);
                obstacles.extend(missing_slots(reader, listed, declared.unwrap_or(1)));
            }
            Listing::Missing(trouble) => obstacles.push(trouble),
            Listing::Unknown(trouble) => doubt = Some(trouble),
        }
        obstacles.extend(blindness(reader, status));
        for &slot in &reader.required_slots {
            obstacles.extend(required_card(status, slot));
            if is_untried(status, slot) {
                let finding = format!("the card in slot {slot} has not been tried yet");
                doubt.get_or_insert(
                    Trouble::new(Cause::Other, finding).with_fix("run `ccid-bridge apply`"),
                );
            }
        }
        if !obstacles.is_empty() {
            return Self::NotReady(obstacles);
        }
        doubt.map_or(Self::Ready, Self::Unknown)
    }

    pub fn because(trouble: Trouble) -> Self {
        Self::NotReady(vec![trouble])
    }

    /// Returns `None` if that is unknown, or the reader is disabled.
    pub fn is_ready(&self) -> Option<bool> {
        match self {
            Self::Ready => Some(true),
            Self::NotReady(_) => Some(false),
            Self::Unknown(_) | Self::Disabled => None,
        }
    }

    /// The word for why the reader is not ready.
    pub fn cause(&self) -> Option<Cause> {
        match self {
            Self::NotReady(obstacles) => Some(obstacles.first()?.cause),
            _ => None,
        }
    }

    /// Why the reader is not ready, or not known to be.
    pub fn reasons(&self) -> &[Trouble] {
        match self {
            Self::NotReady(obstacles) => obstacles,
            Self::Unknown(doubt) => std::slice::from_ref(doubt),
            Self::Ready | Self::Disabled => &[],
        }
    }
}

fn connecting() -> Trouble {
    Trouble::new(Cause::Connecting, "it is still connecting")
}

fn has_card(status: &Status, slot: u8) -> bool {
    let state = status.slots.get(usize::from(slot));
    state.is_some_and(|state| *state != SlotState::Empty)
}

/// Whether the slot holds a card of which the owner does not know yet whether it answers.
pub fn is_untried(status: &Status, slot: u8) -> bool {
    has_card(status, slot) && status.answers.get(usize::from(slot)) == Some(&None)
}

fn required_card(status: &Status, slot: u8) -> Option<Trouble> {
    if usize::from(slot) >= status.slots.len() {
        let slots = counted(status.slots.len(), "slot");
        let finding = format!("slot {slot} is required, but the coupler has {slots}");
        let fix = "correct required_slots, which counts from 0, then run `ccid-bridge apply`";
        return Some(Trouble::new(Cause::Configuration, finding).with_fix(fix));
    }
    if !has_card(status, slot) {
        let finding = format!("slot {slot} is required, and holds no card");
        return Some(
            Trouble::new(Cause::CardMissing, finding).with_fix("put its card in, or reseat it"),
        );
    }
    (status.answers.get(usize::from(slot)) == Some(&Some(false))).then(|| {
        let finding = format!("the card in slot {slot} does not answer");
        Trouble::new(Cause::CardMute, finding).with_fix("reseat the card, or replace it")
    })
}

fn blindness(reader: &ReaderConfig, status: &Status) -> Vec<Trouble> {
    let mut troubles = Vec::new();
    if status.asleep {
        let trouble = Trouble::new(Cause::Asleep, "the coupler is asleep, and sees no card");
        troubles.push(trouble.with_fix("wake it, or turn off its power saving"));
    }
    for &(slot, blinding) in &status.blinded {
        let command = match blinding {
            Blinding::FieldOff => "field on",
            Blinding::TrackingSuspended => "tracking on",
            Blinding::SlotStopped => "slot start",
            Blinding::SmartCardsOff => "escape FFFB2006",
            Blinding::TransparentSession => "escape FFC20000028200 FFFB1001 FFFB0000",
        };
        let fix = format!(
            "run `sudo ccid-bridge reader {command} --reader {} --slot {slot}`",
            reader.name
        );
        let finding = format!("slot {slot} misses cards, since {blinding}");
        troubles.push(Trouble::new(Cause::Blinded, finding).with_fix(&fix));
    }
    let unstarted = manual_slots(reader, status).filter(|manual| !manual.is_started);
    troubles.extend(unstarted.map(|manual| manual.trouble));
    troubles
}

/// A kind of slot that the coupler leaves off until an application starts it.
#[derive(Debug)]
pub struct Manual {
    pub trouble: Trouble,
    pub is_started: bool,
}

pub fn manual_slots(reader: &ReaderConfig, status: &Status) -> impl Iterator<Item = Manual> {
    // No command tells whether a slot has been started, but a card is a sign. A SAM is no sign
    // for the contactless slot, which is the first.
    let was_tapped = status.last_tap_at.is_some_and(|at| at >= status.since);
    let has_any_card = status.slots.iter().any(|slot| *slot != SlotState::Empty);
    let manual = status.manual_slots;
    let kinds = [
        (
            "contactless",
            manual.contactless,
            was_tapped || has_card(status, 0),
        ),
        ("contact", manual.contact, was_tapped || has_any_card),
    ];
    let name = &reader.name;
    let kinds = kinds.into_iter().filter(|(_, is_manual, _)| *is_manual);
    kinds.map(move |(kind, _, is_started)| {
        let finding = format!(
            "its register ccid (02BC) keeps {kind} slots off until an application starts them"
        );
        let fix = format!(
            "run `ccid-bridge reader register set ccid {kind}-start=auto --reader {name}`, then \
             `ccid-bridge reader restart --reader {name}`"
        );
        Manual {
            trouble: Trouble::new(Cause::Blinded, finding).with_fix(&fix),
            is_started,
        }
    })
}
