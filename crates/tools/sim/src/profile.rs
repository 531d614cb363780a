//! Which coupler is played.

use super::quirk::{Quirk, Quirks};
use crate::proto::{
    Capabilities, DeviceDescriptor, Duplex, EXTENDED_DATA_MAX, Framing, Identity, Key, KeyRole,
    SHORT_DATA_MAX, StartFlag,
};
use crate::translate::Protocol;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "verbatim")]
pub enum Model {
    /// Serial, with one slot
    K663,
    /// TCP, with one slot
    E663,
    /// SpringCore on serial, with six slots and extended APDUs
    M519,
    /// SpringCore on TCP, with two slots and extended APDUs
    E518,
}

impl Model {
    pub fn framing(self) -> Framing {
        match self {
            Self::K663 | Self::M519 => Framing::Binary,
            Self::E663 | Self::E518 => Framing::Tcp,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Profile {
    pub framing: Framing,
    /// It then speaks the uFR's protocol, and is otherwise like a binary serial coupler.
    pub is_ufr: bool,
    pub identity: Identity,
    /// Where this coupler looks for the start flag.
    pub start_flag: StartFlag,
    /// The mode in which it starts by itself (§11.1).
    pub auto_start: Option<Duplex>,
    pub quirks: Quirks,
    /// With one, it takes only sealed commands.
    pub key: Option<(KeyRole, Key)>,
}

impl Profile {
    /// A coupler that follows the specification to the letter.
    pub fn new(framing: Framing) -> Self {
        let mut profile = Self::of(Model::K663, framing);
        if framing == Framing::Tcp {
            profile.identity.product = "E663".into();
        }
        profile
    }

    pub fn speaking(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Ccid(framing) => Self::new(framing),
            Protocol::Ufr => Self {
                is_ufr: true,
                ..Self::new(Framing::Binary)
            },
        }
    }

    /// The ids and sizes are from libccid's records and the vendor's .NET library,
    /// where the K663 has none: it is given the H663's.
    pub fn of(model: Model, framing: Framing) -> Self {
        let (product_id, version, slots, max_command) = match model {
            Model::K663 => (0x91B1, 0x0206, 1, SHORT_DATA_MAX),
            Model::E663 => (0x91C1, 0x0203, 1, 261),
            Model::M519 => (0x6212, 0x0126, 6, EXTENDED_DATA_MAX),
            Model::E518 => (0x6112, 0x0108, 2, EXTENDED_DATA_MAX),
        };
        let mut quirks = Quirks::default();
        quirks.set(Quirk::ZeroedStartValue, model == Model::E663);
        // The vendor's sample for the M519 expects it. For the E518 it is a guess.
        quirks.set(
            Quirk::SplitDescriptor,
            matches!(model, Model::M519 | Model::E518),
        );
        Self {
            framing,
            is_ufr: false,
            identity: Identity {
                vendor: "SpringCard".into(),
                product: format!("{model:?}"),
                serial_number: "0123ABCD".into(),
                device: DeviceDescriptor {
                    vendor_id: 0x1C34,
                    product_id,
                    version,
                },
                capabilities: Capabilities { slots, max_command },
                capabilities_assumed: false,
            },
            start_flag: StartFlag::ValueL,
            auto_start: None,
            quirks,
            key: None,
        }
    }
}
