//! Recognises the commands that *blind* a slot, which means that they keep it from seeing cards,
//! and knows the commands that undo each. The session uses this to restore a slot that an
//! application has left blind.
//!
//! The sources are PMD15305 §4.3.5, PMD841P §3.4.3, and PC/SC part 3 for the transparent session.

use serde::{Deserialize, Serialize};

use super::escapes::{CONTROL, INTERPRETER, SLOT_CONTROL, Target};
use super::{Generation, Op};

const RESUME_TRACKING: &[u8] = &[INTERPRETER, SLOT_CONTROL, 0x00, 0x00];
const FIELD_ON: &[u8] = &[INTERPRETER, SLOT_CONTROL, 0x10, 0x01];
const ENABLE_SMART_CARDS: &[u8] = &[INTERPRETER, SLOT_CONTROL, 0x20, 0x06];
const END_SESSION: &[u8] = &[INTERPRETER, 0xC2, 0x00, 0x00, 0x02, 0x82, 0x00];
const START_SLOT: &[u8] = &[CONTROL, 0x23];

/// A state in which a slot misses cards. Each lasts until a command ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Blinding {
    #[error("its card tracking is suspended")]
    TrackingSuspended,
    #[error("its field is off")]
    FieldOff,
    /// The coupler no longer takes a card to ISO 14443-4.
    #[error("it activates no smart cards")]
    SmartCardsOff,
    /// An application drives the field itself, and the coupler does not poll.
    #[error("it is in a transparent session")]
    TransparentSession,
    #[error("it is stopped")]
    SlotStopped,
}

/// Which blinding a command begins, and which it ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effect {
    pub begins: Option<Blinding>,
    pub ends: Option<Blinding>,
    /// The slot that the command names, if it is not for the one that it was sent to.
    pub slot: Option<u8>,
}

impl Effect {
    pub fn of(op: Op, command: &[u8], generation: Option<Generation>) -> Self {
        let begins = |blinding| Self {
            begins: Some(blinding),
            ..Self::default()
        };
        let ends = |blinding| Self {
            ends: Some(blinding),
            ..Self::default()
        };
        match (command, Target::of(op, command)) {
            (_, Target::Coupler(CONTROL, 0x22, slot)) => Self {
                slot: slot.first().copied(),
                ..begins(Blinding::SlotStopped)
            },
            (_, Target::Coupler(CONTROL, 0x23, slot)) => Self {
                slot: slot.first().copied(),
                ..ends(Blinding::SlotStopped)
            },
            ([INTERPRETER, SLOT_CONTROL, function @ ..], _) => match function {
                [0x00, 0x00, ..] => ends(Blinding::TrackingSuspended),
                [0x01, 0x00, ..] => begins(Blinding::TrackingSuspended),
                [0x10, 0x00, ..] => begins(Blinding::FieldOff),
                // A SpringCore coupler's field comes back with tracking suspended.
                [0x10, 0x01, ..] if generation != Some(Generation::Classic) => Self {
                    ends: Some(Blinding::FieldOff),
                    ..begins(Blinding::TrackingSuspended)
                },
                [0x10, 0x01, ..] => ends(Blinding::FieldOff),
                [0x20, 0x05, ..] => begins(Blinding::SmartCardsOff),
                [0x20, 0x06, ..] => ends(Blinding::SmartCardsOff),
                [0xDE, 0xAD, ..] => begins(Blinding::SlotStopped),
                _ => Self::default(),
            },
            _ if command.starts_with(END_SESSION) => ends(Blinding::TransparentSession),
            ([INTERPRETER, 0xC2, 0x00, 0x00..=0x02, ..], _) => begins(Blinding::TransparentSession),
            _ => Self::default(),
        }
    }
}

impl Blinding {
    /// The escapes that end it, in order.
    pub fn undoing(self) -> &'static [&'static [u8]] {
        match self {
            Self::TrackingSuspended => &[RESUME_TRACKING],
            Self::FieldOff => &[FIELD_ON, RESUME_TRACKING],
            Self::SmartCardsOff => &[ENABLE_SMART_CARDS],
            Self::TransparentSession => &[END_SESSION, FIELD_ON, RESUME_TRACKING],
            // The K663's manual says that an escape starts a slot again, and not which.
            Self::SlotStopped => &[RESUME_TRACKING, START_SLOT],
        }
    }
}

/// Whether the answer to such a command says that it was carried out.
pub fn is_success(command: &[u8], answer: &[u8]) -> bool {
    match command {
        [INTERPRETER, ..] => answer.ends_with(&[0x90, 0x00]),
        _ => answer.starts_with(&[0x00]),
    }
}
