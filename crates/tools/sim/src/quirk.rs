//! The lasting ways in which a coupler may depart from the specification, and still work.

use bytes::Bytes;

use crate::proto::{
    BulkCommand, BulkReply, CardStatus, DescriptorId, Identity, Op, Outcome, ReplyKind, SlotError,
};

/// Of the configuration descriptor without its parts.
const BARE_CONFIGURATION_LEN: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Quirk {
    /// The CCID part is in the interface descriptor
    SplitDescriptor,
    /// No descriptor has the CCID part
    NoCcidPart,
    /// String descriptors lack their two-byte header
    BareStrings,
    /// The answer to a start does not repeat its value
    ZeroedStartValue,
    /// Each APDU takes 2.5 s, with no time extension
    SlowReplies,
    /// Time extensions come every 2 s
    SlowExtensions,
    /// Time extensions come every 2 s, each with a multiplier of 2
    MultipliedExtensions,
    /// There are no time extensions
    NoExtensions,
    /// Every time extension is typed as a data block
    DataBlockExtensions,
    /// The reply to an escape is typed as a data block
    DataBlockEscapes,
    /// With an empty slot, the reply to an escape is marked as failed
    FailedEscapes,
    /// An empty slot is reported as status 42 with error FE
    #[value(name = "status-42")]
    Status42,
    /// Cards come and go with no notification
    NoNotifications,
    /// A notification shows only the slots that have changed
    ChangesOnly,
    /// An interrupt of another type comes before each notification
    OtherNotices,
    /// The first power-on of each card fails with FE
    MutePowerOn,
    /// The first power-on of each card fails with F2
    BusyPowerOn,
    /// As a uFR: it does not know command 91, by which the driver checks for a smart card
    NoProbe,
    /// As a uFR: it gives a Type 2 tag's page as 4 bytes instead of 16
    ShortPages,
    /// As a uFR: command 91 succeeds, but makes a smart card forget its session
    ProbeEndsSession,
    /// As a uFR: it is emulating a tag, and answers each poll with error 90
    TagEmulation,
}

impl Quirk {
    pub fn is_a_ufrs(self) -> bool {
        matches!(
            self,
            Self::NoProbe | Self::ShortPages | Self::ProbeEndsSession | Self::TagEmulation
        )
    }
}

#[derive(Clone, Debug, Default)]
pub struct Quirks(std::collections::BTreeSet<Quirk>);

impl Quirks {
    pub fn has(&self, quirk: Quirk) -> bool {
        self.0.contains(&quirk)
    }

    pub fn set(&mut self, quirk: Quirk, on: bool) {
        if on {
            self.0.insert(quirk);
        } else {
            self.0.remove(&quirk);
        }
    }

    pub(super) fn descriptor(&self, identity: &Identity, id: DescriptorId) -> Bytes {
        let (mut whole, is_split) = (identity.descriptor(id), self.has(Quirk::SplitDescriptor));
        match id {
            DescriptorId::CONFIGURATION if is_split || self.has(Quirk::NoCcidPart) => {
                whole.split_to(BARE_CONFIGURATION_LEN)
            }
            DescriptorId::INTERFACE if is_split && !self.has(Quirk::NoCcidPart) => {
                (identity.descriptor(DescriptorId::CONFIGURATION)).split_off(BARE_CONFIGURATION_LEN)
            }
            DescriptorId { kind: 3, .. } if self.has(Quirk::BareStrings) => {
                whole.split_off(whole.len().min(2))
            }
            _ => whole,
        }
    }

    pub(super) fn power_on_error(&self) -> Option<SlotError> {
        let mute = self.has(Quirk::MutePowerOn).then_some(SlotError::ICC_MUTE);
        mute.or(self
            .has(Quirk::BusyPowerOn)
            .then_some(SlotError::BUSY_WITH_AUTO_SEQUENCE))
    }

    pub(super) fn time_extension(&self, command: &BulkCommand) -> BulkReply {
        let mut reply = command.time_extension();
        if self.has(Quirk::DataBlockExtensions) {
            reply.kind = ReplyKind::DataBlock;
        }
        if self.has(Quirk::MultipliedExtensions) {
            reply.outcome = Outcome::TimeExtension(2);
        }
        reply
    }

    pub(super) fn reply(&self, op: Op, mut reply: BulkReply) -> BulkReply {
        let fails_when_empty = match op {
            Op::GetSlotStatus | Op::IccPowerOff => self.has(Quirk::Status42),
            Op::Escape => self.has(Quirk::FailedEscapes),
            Op::IccPowerOn | Op::XfrBlock => false,
        };
        if fails_when_empty && (reply.card, reply.outcome) == (CardStatus::Absent, Outcome::Done) {
            reply.outcome = Outcome::Failed(SlotError::ICC_MUTE);
        }
        if op == Op::Escape && self.has(Quirk::DataBlockEscapes) {
            reply.kind = ReplyKind::DataBlock;
        }
        reply
    }
}
