//! All that differs between the vendors' storage-card commands.
//!
//! The sources are SpringCard's PMD15305 and PMD841P, ELATEC's "TWN4
//! Description PC/SC" and Digital Logic's "uFCoder PC/SC Windows Driver".

use anyhow::{Result, ensure};

use super::instruction::{AUTHENTICATE, ENVELOPE, LOAD_KEY, READ, UPDATE};

/// How a reader increments and decrements a value block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    /// SpringCard's MIFARE CLASSIC VALUE.
    ValueInstruction,
    /// The data objects of PC/SC part 3, amendment 1.
    Envelope,
    None,
}

/// How a reader is handed a MIFARE Classic key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPath {
    /// SpringCard's MIFARE CLASSIC READ, WRITE and VALUE carry it. The coupler tries it as key A
    /// and as key B, and does not say which it was.
    EachCommand,
    /// GENERAL AUTHENTICATE carries it in place of a slot's number. Our uFR driver adds this form.
    Authentication,
    /// LOAD KEY puts it in a volatile slot, which applications can name too.
    Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub name: &'static str,
    /// A word of the reader's name starts with one of these.
    pub marks: &'static [&'static str],
    pub key_path: KeyPath,
    /// The volatile key slot to use if there is no other way: the last, since applications favour the first.
    pub key_slot: u8,
    /// What LOAD KEY adds to the slot for a key B.
    pub key_b_offset: u8,
    /// The most bytes to ask of READ BINARY; one block is always allowed.
    pub max_read: usize,
    /// GENERAL AUTHENTICATE's answers to a wrong key.
    pub wrong_key: &'static [u16],
    /// A card stops listening once it has refused something. SpringCard's manuals go on
    /// from there, and so does a uFR; the TWN4's does not say, so the card is reset.
    pub reset_after_refusal: bool,
    pub arithmetic: Arithmetic,
    /// It has SpringCard's escapes, `6F xx` codes and further instructions.
    pub springcard: bool,
    /// How many keys of each type it can store for good.
    pub stored_keys: u8,
    /// It passes GET_VERSION on to a Type 2 tag, in SpringCard's ENCAPSULATE.
    pub asks_version: bool,
    /// Its own meanings of status words, by instruction.
    pub meanings: &'static [(u8, u16, &'static str)],
}

pub const SPRINGCARD: Dialect = Dialect {
    name: "springcard",
    marks: &["springcard"],
    key_path: KeyPath::EachCommand,
    key_slot: 0x03,
    key_b_offset: 0x10,
    max_read: 240,
    wrong_key: &[0x6982, 0x6F04],
    reset_after_refusal: false,
    arithmetic: Arithmetic::ValueInstruction,
    springcard: true,
    stored_keys: 16,
    asks_version: true,
    meanings: &[
        (AUTHENTICATE, 0x6982, "authentication failed"),
        (UPDATE, 0x6A84, "too much data at once"),
        (0xFD, 0x6A82, "Le is greater than P1"),
        (0xFE, 0x6300, "the exchange with the card failed"),
    ],
};

pub const TWN4: Dialect = Dialect {
    name: "twn4",
    marks: &["elatec", "twn4"],
    key_path: KeyPath::Slot,
    key_slot: 0x0F,
    key_b_offset: 0,
    max_read: 1,
    wrong_key: &[0x6983],
    reset_after_refusal: true,
    arithmetic: Arithmetic::Envelope,
    springcard: false,
    stored_keys: 0,
    asks_version: false,
    meanings: &[
        (AUTHENTICATE, 0x6983, "authentication failed"),
        (READ, 0x6981, "reading failed"),
        (UPDATE, 0x6581, "writing failed"),
        (UPDATE, 0x6986, "not for this type of card"),
        (ENVELOPE, 0x6581, "the value could not be changed"),
        (ENVELOPE, 0x6981, "wrong length"),
        (ENVELOPE, 0x6986, "not for this type of card"),
    ],
};

pub const UFR: Dialect = Dialect {
    name: "ufr",
    marks: &["ufr", "µfr", "μfr", "ufcoder"],
    key_path: KeyPath::Authentication,
    // Its manual does not say how many slots there are, so only the first is sure.
    key_slot: 0x00,
    key_b_offset: 0,
    max_read: 240,
    wrong_key: &[0x6300, 0x6982, 0x6983],
    reset_after_refusal: false,
    arithmetic: Arithmetic::None,
    springcard: false,
    stored_keys: 32,
    asks_version: true,
    meanings: &[
        (LOAD_KEY, 0x6982, "card keys are not supported"),
        (AUTHENTICATE, 0x6581, "P1 and P2 must be 00"),
        (AUTHENTICATE, 0x6983, "authentication is not possible"),
        (AUTHENTICATE, 0x6984, "that key cannot be used"),
        (UPDATE, 0x6282, "the memory ends before the data does"),
    ],
};

impl Dialect {
    pub const ALL: [&Self; 3] = [&SPRINGCARD, &TWN4, &UFR];

    /// For a command that only one vendor's readers have.
    pub fn require(&self, vendor: &Self, what: &str) -> Result<()> {
        ensure!(
            self == vendor,
            "{what} needs a {} reader, and this one is taken for a {} (see --dialect)",
            vendor.name,
            self.name
        );
        Ok(())
    }

    /// This driver's readers have any name that their owner likes, so an
    /// unknown name is SpringCard's.
    pub fn of_reader(pcsc_name: &str) -> &'static Self {
        let name = pcsc_name.to_lowercase();
        let marked = |dialect: &&Self| {
            name.split(|c: char| !c.is_alphanumeric())
                .any(|word| dialect.marks.iter().any(|mark| word.starts_with(mark)))
        };
        Self::ALL.into_iter().find(marked).unwrap_or(&SPRINGCARD)
    }
}
