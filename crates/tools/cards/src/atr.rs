//! Answers to reset: the layout of ISO 7816-3, and the ones that PC/SC part 3
//! makes up for contactless cards.

use std::collections::BTreeSet;

use super::names;

/// Category, tag and length of the application identifier, then the PC/SC workgroup's RID.
const STORAGE_PREFIX: [u8; 8] = [0x80, 0x4F, 0x0C, 0xA0, 0x00, 0x00, 0x03, 0x06];
pub(super) const STANDARD_LOW_FREQUENCY: u8 = 0x40;

/// How a storage card's ATR names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pix {
    pub standard: u8,
    pub name: u16,
}

impl Pix {
    pub fn standard_name(self) -> Option<&'static str> {
        names::standard(self.standard)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("it starts with neither 3B nor 3F")]
    Convention,
    #[error("its length is not the one that it announces")]
    Length,
    #[error("its check byte is wrong")]
    Checksum,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Atr {
    /// The n of each T=n that it offers.
    pub protocols: BTreeSet<u8>,
    pub historical: Vec<u8>,
    /// It has the form that readers make up for a contactless card.
    pub contactless: bool,
    pub flaw: Option<Flaw>,
}

impl Atr {
    /// Takes what it can from any bytes.
    pub fn parse(bytes: &[u8]) -> Self {
        let mut atr = Self {
            contactless: matches!(bytes, [0x3B, 0x80..=0x8F, 0x80, 0x01, ..]),
            ..Self::default()
        };
        atr.flaw = atr.fill(bytes).err();
        atr
    }

    fn fill(&mut self, bytes: &[u8]) -> Result<(), Flaw> {
        let [0x3B | 0x3F, format, ..] = *bytes else {
            return Err(Flaw::Convention);
        };
        // The high bits of T0 and of each TD say which interface bytes follow; TD is the last.
        let (mut follow, mut at) = (format, 2);
        loop {
            at += (follow >> 4).count_ones() as usize;
            if follow & 0x80 == 0 {
                break;
            }
            follow = *bytes.get(at - 1).ok_or(Flaw::Length)?;
            self.protocols.insert(follow & 0x0F);
        }
        let has_check = self.protocols.iter().any(|protocol| *protocol != 0);
        // T=15 only marks global interface bytes.
        self.protocols.remove(&15);
        if self.protocols.is_empty() {
            self.protocols.insert(0);
        }
        let end = at + usize::from(format & 0x0F);
        self.historical = bytes.iter().take(end).skip(at).copied().collect();
        if bytes.len() != end + usize::from(has_check) {
            return Err(Flaw::Length);
        }
        match crate::proto::xor(&bytes[1..]) {
            1.. if has_check => Err(Flaw::Checksum),
            _ => Ok(()),
        }
    }

    pub fn pix(&self) -> Option<Pix> {
        let [standard, high, low, ..] = *self.historical.strip_prefix(&STORAGE_PREFIX)? else {
            return None;
        };
        let name = u16::from_be_bytes([high, low]);
        Some(Pix { standard, name })
    }

    /// The best name that the ATR gives the card.
    pub fn card_name(&self) -> String {
        let Some(pix) = self.pix() else {
            let kind = match self.flaw {
                Some(_) => "unknown card",
                None if self.contactless => "contactless smart card",
                None => "contact smart card",
            };
            return names::by_historical_bytes(&self.historical)
                .unwrap_or(kind)
                .into();
        };
        match (names::card(pix.name), pix.name) {
            (Some(name), _) => name.into(),
            (None, 0) if pix.standard == STANDARD_LOW_FREQUENCY => "low-frequency tag".into(),
            (None, 0) => "storage card".into(),
            (None, code) => format!("storage card {code:04X}"),
        }
    }
}
