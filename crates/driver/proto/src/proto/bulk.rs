//! CCID's five bulk commands and their replies (chapters 7 and 8). These carry all work with a
//! card: power, status and APDUs, and the escapes that are meant for the coupler itself.

use std::fmt;

use bytes::Bytes;

use super::{Block, Endpoint, FrameError};

/// What ties a reply to its command. ASCII carries no sequence number, and no
/// slot in replies: there they read as zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    pub slot: u8,
    pub sequence: u8,
}

/// The supported commands of §7.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Op {
    IccPowerOn = 0x62,
    IccPowerOff = 0x63,
    GetSlotStatus = 0x65,
    Escape = 0x6B,
    XfrBlock = 0x6F,
}

impl Op {
    pub const ALL: [Self; 5] = [
        Self::IccPowerOn,
        Self::IccPowerOff,
        Self::GetSlotStatus,
        Self::Escape,
        Self::XfrBlock,
    ];

    /// The message that reports this command's success. Any command may fail
    /// with a `SlotStatus` instead.
    pub fn reply_kind(self) -> ReplyKind {
        match self {
            Self::IccPowerOn | Self::XfrBlock => ReplyKind::DataBlock,
            Self::IccPowerOff | Self::GetSlotStatus => ReplyKind::SlotStatus,
            Self::Escape => ReplyKind::Escape,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BulkCommand {
    pub op: Op,
    pub tag: Tag,
    pub data: Bytes,
}

impl BulkCommand {
    pub(super) fn from_block(block: Block) -> Result<Self, FrameError> {
        let op = Op::ALL
            .into_iter()
            .find(|op| *op as u8 == block.message_type)
            .ok_or(FrameError::MessageType(block.message_type))?;
        if !block.data.is_empty() && !matches!(op, Op::XfrBlock | Op::Escape) {
            return Err(FrameError::UnexpectedData);
        }
        let [slot, sequence, ..] = block.fields;
        Ok(Self {
            op,
            tag: Tag { slot, sequence },
            data: block.data,
        })
    }

    pub(super) fn to_block(&self) -> Block {
        Block {
            endpoint: Endpoint::BulkToRdr,
            message_type: self.op as u8,
            fields: [self.tag.slot, self.tag.sequence, 0, 0, 0],
            data: self.data.clone(),
            sealed: false,
        }
    }

    /// The reply that reports success.
    pub fn done(&self, card: CardStatus, data: Bytes) -> BulkReply {
        BulkReply {
            kind: self.op.reply_kind(),
            tag: self.tag,
            card,
            outcome: Outcome::Done,
            data,
        }
    }

    /// The reply that reports failure.
    pub fn failed(&self, card: CardStatus, error: SlotError) -> BulkReply {
        BulkReply {
            kind: match self.op {
                Op::Escape => ReplyKind::Escape,
                _ => ReplyKind::SlotStatus,
            },
            outcome: Outcome::Failed(error),
            ..self.done(card, Bytes::new())
        }
    }

    /// The reply that asks for more time.
    pub fn time_extension(&self) -> BulkReply {
        BulkReply {
            outcome: Outcome::TimeExtension(1),
            ..self.done(CardStatus::Active, Bytes::new())
        }
    }
}

/// The supported replies of §8.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ReplyKind {
    DataBlock = 0x80,
    SlotStatus = 0x81,
    Escape = 0x83,
}

/// Whether the slot has a card, and whether that card is powered (§8.4.1.a).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum CardStatus {
    Active = 0,
    Inactive = 1,
    Absent = 2,
}

/// The command status of §8.4.1.b, which is independent of the card status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Failed(SlotError),
    /// The coupler needs more time. The value multiplies the next wait; zero, as in ASCII, means one.
    TimeExtension(u8),
}

impl Outcome {
    pub fn is_final(self) -> bool {
        !matches!(self, Self::TimeExtension(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BulkReply {
    pub kind: ReplyKind,
    pub tag: Tag,
    pub card: CardStatus,
    pub outcome: Outcome,
    pub data: Bytes,
}

impl BulkReply {
    pub(super) fn from_block(block: Block) -> Result<Self, FrameError> {
        // The last field, the clock status, means nothing on these couplers.
        let [slot, sequence, status, error, _] = block.fields;
        let kind = match block.message_type {
            0x80 => ReplyKind::DataBlock,
            0x81 => ReplyKind::SlotStatus,
            0x83 => ReplyKind::Escape,
            other => return Err(FrameError::MessageType(other)),
        };
        let outcome = match status >> 6 {
            0 => Outcome::Done,
            1 => Outcome::Failed(SlotError(error)),
            2 => Outcome::TimeExtension(error),
            _ => return Err(FrameError::SlotStatus(status)),
        };
        let card = match status & 0b11 {
            0 => CardStatus::Active,
            1 => CardStatus::Inactive,
            2 => CardStatus::Absent,
            // No host reads the card status of these.
            _ if kind == ReplyKind::Escape || !outcome.is_final() => CardStatus::Absent,
            _ => return Err(FrameError::SlotStatus(status)),
        };
        Ok(Self {
            kind,
            tag: Tag { slot, sequence },
            card,
            outcome,
            data: block.data,
        })
    }

    pub(super) fn to_block(&self) -> Block {
        let (command_status, error) = match self.outcome {
            Outcome::Done => (0x00, 0),
            Outcome::Failed(error) => (0x40, error.0),
            Outcome::TimeExtension(multiplier) => (0x80, multiplier),
        };
        let status = command_status | self.card as u8;
        Block {
            endpoint: Endpoint::BulkToPc,
            message_type: self.kind as u8,
            fields: [self.tag.slot, self.tag.sequence, status, error, 0],
            data: self.data.clone(),
            sealed: false,
        }
    }
}

/// Why a command failed (§8.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotError(pub u8);

macro_rules! slot_errors {
    ($($name:ident = $code:literal, $meaning:literal;)*) => {
        impl SlotError {
            $(pub const $name: Self = Self($code);)*
        }

        impl fmt::Display for SlotError {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(Self::$name => write!(f, "{} ({})", stringify!($name), $meaning),)*
                    Self(code) => write!(f, "undocumented slot error {code:02X}"),
                }
            }
        }
    };
}

slot_errors! {
    CMD_ABORTED = 0xFF, "the command was aborted";
    ICC_MUTE = 0xFE, "the card did not answer";
    XFR_PARITY_ERROR = 0xFD, "parity error on the card's side";
    XFR_OVERRUN = 0xFC, "overrun on the card's side";
    HW_ERROR = 0xFB, "hardware error, perhaps over-current";
    BAD_ATR_TS = 0xF8, "the ATR is malformed";
    BAD_ATR_TCK = 0xF7, "the ATR's checksum is wrong";
    ICC_PROTOCOL_NOT_SUPPORTED = 0xF6, "the coupler lacks the card's protocol";
    ICC_CLASS_NOT_SUPPORTED = 0xF5, "the coupler lacks the card's voltage";
    PROCEDURE_BYTE_CONFLICT = 0xF4, "T=0 went wrong";
    DEACTIVATED_PROTOCOL = 0xF3, "that protocol is switched off";
    BUSY_WITH_AUTO_SEQUENCE = 0xF2, "the coupler is activating a card";
    CMD_SLOT_BUSY = 0xE0, "another command is running";
    FORBIDDEN = 0xBF, "the daemon's own code for a command that the configuration forbids";
    TOO_LONG = 0xBE, "the APDU or its reply is too long for a uFR, whose limit is 254 bytes";
    BAD_SLOT = 0x05, "there is no such slot";
    CMD_NOT_SUPPORTED = 0x00, "the coupler lacks this command";
}
