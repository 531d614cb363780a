//! What a card is, beyond its ATR. Nothing here writes, and nothing is sent that a card counts.

use anyhow::Result;

use super::atr::{Atr, STANDARD_LOW_FREQUENCY};
use super::classic::{Access, Keys, Sector};
use super::desfire::Version;
use super::dialect::{Dialect, TWN4};
use super::interpreter::Interpreter;
use super::layout::{Layout, Scheme, Size};
use super::memory::{Memory, Options};
use super::type2::Clues;

const MAKER_NXP: u8 = 0x04;
/// The name of Calypso's ticketing application, or its start.
const CALYPSO: &[u8] = b"1TIC.ICA";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub uid: Option<Vec<u8>>,
    /// In the reader's order, and the SAK.
    pub type_a: Option<([u8; 2], u8)>,
    pub atqb: Option<Vec<u8>>,
    /// Its historical bytes, which are all of it that a reader gives.
    pub ats: Option<Vec<u8>>,
    /// From the card and to it, in kbit/s.
    pub bit_rates: Option<[u16; 2]>,
    pub product: Option<&'static str>,
    pub desfire: Option<Version>,
    pub applications: Option<Vec<u32>>,
    /// Why the card was asked no further.
    pub failure: Option<String>,
}

impl Atr {
    /// A contact card would get the reader's command itself. But a TWN4 gives a HID Prox tag an ATR of no known form.
    pub fn may_have_uid(&self, dialect: &Dialect) -> bool {
        let is_memory = Layout::of_atr(self).is_some_and(|layout| layout.scheme == Scheme::Contact);
        (self.contactless || *dialect == TWN4) && !is_memory
    }

    pub fn is_legic(&self) -> bool {
        self.historical == b"ESCOS100"
    }

    pub fn is_low_frequency(&self) -> bool {
        self.historical == b"ioProx"
            || self
                .pix()
                .is_some_and(|pix| pix.standard == STANDARD_LOW_FREQUENCY)
    }

    pub fn is_smart_card(&self) -> bool {
        self.contactless && self.card_name() == "contactless smart card"
    }
}

impl Facts {
    /// Those that the reader has without asking the card.
    pub fn of_reader(card: &mut Interpreter, atr: &Atr) -> Result<Self> {
        let mut facts = Self::default();
        if atr.may_have_uid(card.dialect) {
            facts.uid = card.uid()?;
        }
        let Some(uid) = facts.uid.as_ref().filter(|_| card.dialect.springcard) else {
            return Ok(facts);
        };
        match card.complete_identifier()?.unwrap_or_default() {
            identifier if let Some(&[a, b, sak]) = identifier.strip_suffix(&uid[..]) => {
                facts.type_a = Some(([a, b], sak))
            }
            atqb if (11..=12).contains(&atqb.len()) && atqb.starts_with(uid) => {
                facts.atqb = Some(atqb)
            }
            _ => {}
        }
        if atr.is_smart_card() {
            facts.ats = card.get_data(0x0100)?.filter(|_| facts.type_a.is_some());
            let mut rate = |what| {
                anyhow::Ok(
                    card.get_data(what)?
                        .and_then(|it| Some(u16::from_be_bytes(it.try_into().ok()?))),
                )
            };
            facts.bit_rates = rate(0xFC01)?.zip(rate(0xFC02)?).map(Into::into);
        }
        Ok(facts)
    }

    pub fn gather(card: &mut Interpreter, atr: &Atr) -> Result<Self> {
        let mut facts = Self::of_reader(card, atr)?;
        if atr.is_smart_card() {
            facts.failure = facts.ask(card, atr).err().map(|error| format!("{error:#}"));
        }
        Ok(facts)
    }

    fn ask(&mut self, card: &mut Interpreter, atr: &Atr) -> Result<()> {
        self.product = match atr.historical[..] {
            [0xC1, 0x05, 0x2F, 0x2F, 0x00, 0x35, 0xC7] => Some("MIFARE Plus S"),
            [0xC1, 0x05, 0x2F, 0x2F, 0x01, 0xBC, 0xD6] => Some("MIFARE Plus X"),
            [0xC1, 0x05, 0x21, 0x30, ..] => Some("MIFARE Plus SE"),
            [0xC1, 0x05, 0x20..=0x2F, ..] => Some("MIFARE Plus"),
            _ => None,
        };
        let is_nxp = self
            .uid
            .as_ref()
            .is_some_and(|uid| uid.len() == 7 && uid[0] == MAKER_NXP);
        if self.product.is_none() && (is_nxp || matches!(atr.historical[..], [] | [0x80])) {
            self.desfire = Version::ask(card)?;
            self.product = self.desfire.map(|version| version.product());
        }
        if self
            .desfire
            .is_some_and(|version| version.has_applications())
        {
            self.applications = card.desfire_applications()?;
        }
        if self.product.is_none() && has_calypso(card)? {
            self.product = Some("Calypso");
        }
        Ok(())
    }

    /// The MIFARE Classic card that a smart card says it emulates.
    pub fn emulated_classic(&self) -> Option<&'static Layout> {
        match self.type_a?.1 & 0x38 {
            0x28 => Layout::named("classic-1k"),
            0x38 => Layout::named("classic-4k"),
            _ => None,
        }
    }
}

fn has_calypso(card: &mut Interpreter) -> Result<bool> {
    let (answer, _) = card.exchange(&[&[0x00, 0xA4, 0x04, 0x00, 8], CALYPSO, &[0]].concat())?;
    Ok(answer.first() == Some(&0x6F) && answer.windows(CALYPSO.len()).any(|name| name == CALYPSO))
}

/// What a mere look shows of a storage card.
#[derive(Clone, Debug)]
pub struct Storage {
    pub blocks: usize,
    pub block_len: usize,
    pub model: Option<&'static str>,
    /// Each sector's, or `None` where no key fits. A MIFARE Classic card does not count attempts.
    pub access_bits: Vec<Option<(Access, [u8; 3])>>,
}

impl Storage {
    pub fn look(card: Interpreter, atr: &Atr, keys: Keys) -> Option<Self> {
        // A refusal must not get the card reset under another application, unless the user gives keys.
        let may_be_refused = !card.dialect.reset_after_refusal || !keys.is_empty();
        let layout = Layout::of_atr(atr)
            .filter(|it| may_be_refused || matches!(it.size, Size::Exactly(_)))?;
        let clues = Clues {
            only_looks: true,
            ..Clues::of(atr)
        };
        let mut memory = Memory::open(
            card,
            layout,
            Options {
                keys,
                clues,
                ..Options::default()
            },
        )
        .ok()?;
        let last = memory
            .sector_of(memory.blocks() - 1)
            .filter(|_| may_be_refused);
        let of_sector = |number| {
            let trailer = memory
                .fetch(Sector(number).trailer(), 1)
                .ok()?
                .unwrap_or_default();
            Some(
                Access::of(&trailer)
                    .and_then(|access| Some((access, trailer[Access::PLACE].try_into().ok()?))),
            )
        };
        let access_bits =
            Option::from_iter((0..last.map_or(0, |sector| sector.0 + 1)).map(of_sector));
        Some(Self {
            blocks: memory.blocks(),
            block_len: memory.block_len(),
            model: memory.model(),
            access_bits: access_bits.unwrap_or_default(),
        })
    }
}
