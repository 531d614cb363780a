//! The GATT profiles that carry CCID, and their status characteristics.

use super::BleError;
use crate::proto::{EXTENDED_DATA_MAX, Notification, SHORT_DATA_MAX, SlotChange};

/// How replies and card events travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// The status says when to read a reply, and has one bit per slot (§5.3.2).
    Chapter5,
    /// Replies are indicated in pieces. The status has two bits per slot, and tells of sleep.
    SpringCore,
}

impl Dialect {
    /// No descriptor declares it. SpringCore couplers take extended APDUs over
    /// USB, and the vendor's libraries set no limit for them over Bluetooth.
    pub fn max_command(self) -> usize {
        match self {
            Self::Chapter5 => SHORT_DATA_MAX,
            Self::SpringCore => EXTENDED_DATA_MAX,
        }
    }
}

/// Whether a coupler is used without a bond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bond {
    NotNeeded,
    /// The coupler can do without, so `require_bond` decides. Chapter 5 asks for a bond, but the
    /// vendor's .NET library makes none.
    Customary,
    Needed,
}

impl Bond {
    /// What a coupler needs that offers all of these profiles, or `None` if there are none.
    /// An open profile beside an encrypted one must not become a silent way around a lost bond.
    pub fn of_all(profiles: impl Iterator<Item = Self>) -> Option<Self> {
        profiles.reduce(|a, b| if a == b { a } else { Self::Customary })
    }

    /// `require_bond` is the reader's key.
    pub fn is_needed(self, require_bond: bool) -> bool {
        self == Self::Needed || (self == Self::Customary && require_bond)
    }
}

/// A set of characteristics, by their UUIDs.
#[derive(Debug)]
pub struct Profile {
    pub dialect: Dialect,
    pub bond: Bond,
    pub status: &'static str,
    pub command: &'static str,
    pub reply: &'static str,
    /// Chapter 5 omits it, but the vendor's .NET library writes here to switch
    /// a D600 to CCID and back. It is used if the coupler has it.
    pub mode: Option<&'static str>,
}

/// A length, an opcode, and the protocol's version: 2 is that of chapter 5.
pub const ENTER_CCID_MODE: [u8; 3] = [0x02, 0xAE, 0x02];
pub const LEAVE_CCID_MODE: [u8; 3] = [0x02, 0xAE, 0x00];

/// In order of preference: where a coupler offers both, the encrypted one.
pub static PROFILES: [Profile; 4] = [
    Profile {
        dialect: Dialect::SpringCore,
        bond: Bond::Needed,
        status: "dc2aa4ca-76a9-43f9-9fe5-127652837ef5",
        command: "cd5bce75-65fc-4747-ab9a-ff82bfdfa7fb",
        reply: "94ede62e-0808-46f8-91ec-ac0272d67796",
        mode: None,
    },
    Profile {
        dialect: Dialect::Chapter5,
        bond: Bond::Customary,
        status: "7c334bc2-1812-4c7e-a81d-591f92933c37",
        command: "91ace9fd-edd6-40b1-ba77-050a78cf9bc0",
        reply: "b4ca2d75-b855-4c1a-bf40-4a72ae46bd5a",
        mode: Some("1254fc72-336e-4bb2-a0a8-71c7d28d73ce"),
    },
    // The same as the vendor's .NET library knows it, with the last two bytes swapped.
    Profile {
        dialect: Dialect::Chapter5,
        bond: Bond::Customary,
        status: "7c334bc2-1812-4c7e-a81d-591f9293373c",
        command: "91ace9fd-edd6-40b1-ba77-050a78cfc09b",
        reply: "b4ca2d75-b855-4c1a-bf40-4a72ae465abd",
        mode: Some("1254fc72-336e-4bb2-a0a8-71c7d28dce73"),
    },
    Profile {
        dialect: Dialect::SpringCore,
        bond: Bond::NotNeeded,
        status: "eab75cab-c7dc-4db9-874c-4ad8ee0f180f",
        command: "281ebed4-86c4-4253-84f1-57fb9ab2f72c",
        reply: "811dc7a6-a573-4e15-89cc-7efacae04e3c",
        mode: None,
    },
];

/// What couplers advertise, and whether they then need a bond. The last four
/// bytes are left out, since rebranded couplers put their model there.
const SERVICES: [(&str, Bond); 4] = [
    // §5.2.1.
    ("bba442ac-86f2-4c30-9c3a-8f07", Bond::Customary),
    // The D600, in the vendor's libraries.
    ("6cb501b7-96f6-4eef-acb1-d753", Bond::Customary),
    // SpringCore.
    ("7f20cdc5-a9fc-4c70-9292-3acf", Bond::Needed),
    ("f91c914f-367c-4108-ac3e-3d30", Bond::NotNeeded),
];

/// Whether a device with these services needs a bond; `None` if none is a coupler's.
pub fn bond_of_services<'a>(uuids: impl Iterator<Item = &'a str>) -> Option<Bond> {
    let known = uuids.filter_map(|uuid| SERVICES.iter().find(|(it, _)| uuid.starts_with(it)));
    Bond::of_all(known.map(|(_, bond)| *bond))
}

/// One value of the status characteristic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub reply_ready: bool,
    /// No card is usable then, so every slot reads as empty.
    pub asleep: bool,
    pub slots: Vec<SlotChange>,
    /// Whether the coupler has said none of this.
    pub assumed: bool,
}

impl Report {
    /// A guess, in place of a status that cannot be read. The session asks each slot anyway.
    pub fn assume(slots: u8) -> Self {
        Self {
            reply_ready: false,
            asleep: false,
            slots: vec![SlotChange::default(); slots.into()],
            assumed: true,
        }
    }

    pub fn parse(dialect: Dialect, value: &[u8]) -> Result<Self, BleError> {
        let senseless = || BleError::Status(value.to_vec());
        let (first, states) = value.split_first().ok_or_else(senseless)?;
        let (flag, count) = (first & 0x80 != 0, usize::from(first & 0x0F));
        let slots: Vec<SlotChange> = match dialect {
            Dialect::Chapter5 => {
                let bits = states
                    .iter()
                    .flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1));
                let slot = |bit| SlotChange {
                    present: bit == 1,
                    changed: false,
                };
                bits.map(slot).take(count).collect()
            }
            Dialect::SpringCore if flag => vec![SlotChange::default(); count],
            Dialect::SpringCore => {
                let states = states.to_vec().into();
                Notification { tamper: 0, states }
                    .slots()
                    .take(count)
                    .collect()
            }
        };
        if count == 0 || slots.len() < count {
            return Err(senseless());
        }
        Ok(Self {
            reply_ready: flag && dialect == Dialect::Chapter5,
            asleep: flag && dialect == Dialect::SpringCore,
            slots,
            assumed: false,
        })
    }
}
