//! The filter behind the `escapes` setting. It decides which commands for the coupler itself an
//! application may send, since some of them change the coupler for good or reveal its secrets.
//!
//! Such a command travels as a CCID escape, or as an APDU of class FF, which the coupler's
//! *interpreter* answers in place of the card. The filter is an allow-list: only the forms that the
//! vendor's manuals or programs name get through. A register can move the interpreter to another
//! class, so this file also reads that register and converts commands between the two classes.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Generation, Op};

const PROTOCOL: u8 = 0x00;
const AUTHENTICATE: u8 = 0x0A;
const CHANGE_KEY: u8 = 0x0C;
const SET_RATE: u8 = 0x11;
/// The second step of an authentication.
const FOLLOWING: u8 = 0xFF;
pub(super) const CONTROL: u8 = 0x58;
/// The class of the APDUs that the coupler answers by itself, unless a register moves it.
pub(super) const INTERPRETER: u8 = 0xFF;
const GET_DATA: u8 = 0xCA;
/// With this P1, GET DATA asks about the coupler and not about the card.
const ABOUT_THE_COUPLER: u8 = 0xFF;
const READER_CONTROL: u8 = 0xF0;
pub(super) const SLOT_CONTROL: u8 = 0xFB;
const TEST: u8 = 0xFD;
/// No application may keep the field off for longer with one command.
const LONGEST_PAUSE_MS: u16 = 10_000;

/// Which commands for the coupler an application may send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Escapes {
    All,
    /// It may send those that are known to store nothing in the coupler and to reveal no secret.
    #[default]
    Safe,
    /// It may send only what concerns the card that is in the slot.
    None,
}

/// What a command is addressed to.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Target<'a> {
    Card,
    /// The command is for the coupler, and has this class, instruction and data.
    Coupler(u8, u8, &'a [u8]),
    Unknown,
}

impl<'a> Target<'a> {
    pub(super) fn of(op: Op, command: &'a [u8]) -> Self {
        match (op, command) {
            (_, [INTERPRETER, READER_CONTROL, 0, 0, body @ ..]) => match data_of(body) {
                Some([instruction, data @ ..]) => Self::Coupler(CONTROL, *instruction, data),
                _ => Self::Unknown,
            },
            // This is SpringCore's form. If its length is wrong, the whole command stands in for
            // the data, and so matches no safe form.
            (_, [INTERPRETER, READER_CONTROL, class, instruction, body @ ..]) => {
                Self::Coupler(*class, *instruction, data_of(body).unwrap_or(command))
            }
            // pcscd lets any handle send an escape, so none counts as being for its card.
            (Op::Escape, [class, instruction, data @ ..]) => {
                Self::Coupler(*class, *instruction, data)
            }
            (Op::Escape, _) => Self::Unknown,
            (_, [INTERPRETER, rest @ ..]) if is_about_the_card(rest) => Self::Card,
            (_, [INTERPRETER, instruction, data @ ..]) => {
                Self::Coupler(INTERPRETER, *instruction, data)
            }
            (_, [INTERPRETER]) => Self::Unknown,
            _ => Self::Card,
        }
    }
}

/// Returns the data field of a short APDU, or `None` if its length is wrong. `body` is what
/// follows P1 and P2.
fn data_of(body: &[u8]) -> Option<&[u8]> {
    match body {
        [] | [_] => Some(&[]),
        [length @ 1..=0xFF, rest @ ..] => {
            let (data, le) = rest.split_at_checked(usize::from(*length))?;
            (le.len() <= 1).then_some(data)
        }
        _ => None,
    }
}

/// Whether an APDU for the interpreter concerns only the card in the slot (PMD15305 §4). `apdu`
/// begins at the instruction byte.
fn is_about_the_card(apdu: &[u8]) -> bool {
    let [instruction, p1, p2, body @ ..] = apdu else {
        return false;
    };
    match *instruction {
        // LOAD KEY, into volatile memory. With 20 the coupler would store the key.
        0x82 => *p1 == 0x00,
        // GENERAL AUTHENTICATE. PMD841P §2.3.3 prints 88, and its firmware takes both.
        0x86 | 0x88 => true,
        // READ and UPDATE BINARY, and the commands for MIFARE Classic and ISO 15693.
        0xB0 | 0xD6 | 0xF3..=0xF6 => true,
        // A memory card's PIN and its protection bits, as in the TWN4's manual.
        0x20 | 0x24 | 0xB2 | 0xD2 => true,
        // ENVELOPE, for value blocks. PC/SC's other functions take the field over.
        0xC2 => [*p1, *p2] == [0x00, 0x03],
        GET_DATA => *p1 != ABOUT_THE_COUPLER,
        SLOT_CONTROL => controls_only_the_card([*p1, *p2], body),
        0xFE => encapsulates_for_the_card(*p1, *p2),
        _ => false,
    }
}

/// Whether this function of SLOT CONTROL has no effect once the card has left (PMD15305 §4.3.5,
/// and the vendor's .NET libraries).
fn controls_only_the_card(function: [u8; 2], body: &[u8]) -> bool {
    match (function, body) {
        // Tracking. Its frames would end an Ultralight C's authentication, so it must be
        // possible to suspend it, and the session resumes it if the application does not.
        ([0x00 | 0x01, 0x00], [] | [0]) => true,
        // A pause of 10 ms in the field.
        ([0x10, 0x02], [] | [0]) => true,
        // Halting the card and selecting it again, in ISO 14443 A and ISO 15693.
        ([0x12, 0x01 | 0x04] | [0x13, 0x01] | [0x14, 0x04], [] | [0]) => true,
        // Leaving, entering and resetting T=CL.
        ([0x20, 0x00..=0x03], [] | [0]) => true,
        // A Type 5 tag's options and addressing. The vendor's library sets them for each tag.
        ([0xFD, 0x00], [2, _, _] | [2, _, _, 0]) | ([0xFD, 0x10..=0x12], [] | [0]) => true,
        _ => false,
    }
}

/// Whether an ENCAPSULATE with this P1 and P2 goes to the card in the slot (PMD15305 §4.3.7). A
/// protocol of 80 or more names another slot or a SAM.
fn encapsulates_for_the_card(protocol: u8, timeout: u8) -> bool {
    let is_named = matches!(protocol, 0x00..=0x05 | 0x07 | 0x09 | 0x0A | 0x0C);
    // A raw frame has no parity, and the high digit counts the bits of the last byte.
    let is_raw = protocol & 0x8F == 0x0F;
    // The timeout may be up to 4 s. Its top bit only chooses the status word.
    (is_named || is_raw) && timeout & 0x7F <= 0x0D
}

/// Whether this is a function of SLOT CONTROL that outlasts the card, but not a restart of the
/// coupler. `data` begins at P1.
fn controls_the_field(data: &[u8]) -> bool {
    let [p1, p2, body @ ..] = data else {
        return false;
    };
    match ([*p1, *p2], data_of(body)) {
        // Tracking, and the field off, on or off for a moment. The session undoes what blinds.
        ([0x00 | 0x01, 0x00] | [0x10, 0x00..=0x03], Some([])) => true,
        // SpringCore takes a length for that pause, which nothing can cut short.
        ([0x10, 0x02], Some(&[high, low])) => u16::from_be_bytes([high, low]) <= LONGEST_PAUSE_MS,
        // Whether the next card, or every card, is taken to T=CL.
        ([0x20, 0x04..=0x07], Some([])) => true,
        // The timings of the last authentication, which the vendor's DESFire library reads.
        ([0x21, 0x00], Some([])) => true,
        // FeliCa's service codes, system code and request code (PMD15305 §4.3.6).
        ([0xFC, 0x01..=0x03 | 0x10], Some([_, _])) | ([0xFC, 0x11], Some([_])) => true,
        _ => false,
    }
}

/// Whether this is card work that reaches beyond the card in the slot, yet stores nothing in the
/// coupler.
fn is_wider_card_work(instruction: u8, data: &[u8]) -> bool {
    match (instruction, data) {
        (SLOT_CONTROL, _) => controls_the_field(data),
        // A Calypso SAM's speed and its digest mode (PMD841P §2.4.1).
        (0xFC, [0x04 | 0x08, 0x00 | 0x01] | [0x04 | 0x08, 0x00 | 0x01, 0]) => true,
        // ENCAPSULATE, for the contact slot or a SAM.
        (0xFE, [0x80..=0x84, _, ..]) => true,
        // ENVELOPE, for a transparent session of PC/SC part 3.
        (0xC2, [0x00, 0x00..=0x02, ..]) => true,
        _ => false,
    }
}

/// Whether `escapes = "safe"` allows this command for the coupler. It allows the wider card work,
/// and the commands for identity, LEDs, buzzer and test (PMD15305 §7.2, PMD841P §3.4, and
/// SpringCore's CONTROL class).
fn is_safe(class: u8, instruction: u8, data: &[u8], generation: Option<Generation>) -> bool {
    let may_be = |wanted| generation.is_none_or(|known| known == wanted);
    match (class, instruction, data) {
        // Names, versions and serial numbers; 10 and 11 are those of its chips.
        (CONTROL, 0x20, [0x01..=0x07 | 0x0A | 0x10 | 0x11 | 0x80 | 0x83..=0x85 | 0xBF]) => true,
        (INTERPRETER, GET_DATA, [ABOUT_THE_COUPLER, _] | [ABOUT_THE_COUPLER, _, _]) => true,
        // A slot's name.
        (CONTROL, 0x21, [] | [_]) => true,
        (INTERPRETER, TEST, _) => true,
        (INTERPRETER, ..) if is_wider_card_work(instruction, data) => true,
        // Starting a slot, which a SpringCore coupler can be set to leave to the application.
        (CONTROL, 0x23, [] | [_]) => true,
        // Buzzer and LEDs. SpringCore does not list them, and reuses other old numbers.
        (CONTROL, 0x1C, [] | [_, _]) | (CONTROL, 0x1E, [] | [_, _] | [_, _, _]) => {
            may_be(Generation::Classic)
        }
        // A built-in sequence, such as 60 for access granted. 98, with a sequence of
        // one's own, is left out: the vendor keeps it for the factory.
        (CONTROL, 0x90, [_])
        // The RGB LED: a pattern, a colour, or a colour and the time to fade to it.
        | (CONTROL, 0x91, [_] | [_, _, _] | [_, _, _, _, _])
        // The row of four LEDs, the buzzer, and giving them all back to the firmware.
        | (CONTROL, 0x92, [_, _, _, _])
        | (CONTROL, 0x93, [_, _])
        | (CONTROL, 0x9B, [0x01])
        // GET CHALLENGE: random bytes, from the coupler and not from the card.
        | (INTERPRETER, 0xB4, [0, 0, _]) => may_be(Generation::SpringCore),
        _ => false,
    }
}

impl Escapes {
    pub const ALL: [Self; 3] = [Self::All, Self::Safe, Self::None];

    pub fn name(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::Safe => "safe",
            Self::None => "none",
        }
    }

    pub fn allows(self, op: Op, command: &[u8], generation: Option<Generation>) -> bool {
        if self == Self::All {
            return true;
        }
        // Only SpringCore takes a class in READER CONTROL's P1. Another generation might skip P1
        // and P2, and run the data as a command.
        let is_foreign = match command {
            [INTERPRETER, READER_CONTROL, 0, 0, ..] => false,
            [INTERPRETER, READER_CONTROL, class, ..] => {
                *class != CONTROL || generation != Some(Generation::SpringCore)
            }
            _ => false,
        };
        if is_foreign {
            return false;
        }
        match Target::of(op, command) {
            Target::Card => true,
            Target::Coupler(class, instruction, data) => {
                self == Self::Safe && is_safe(class, instruction, data, generation)
            }
            Target::Unknown => false,
        }
    }
}

/// The escape that reads which class the coupler's own APDUs have. The answer is `00` and the class.
pub fn ask_class(generation: Generation) -> Bytes {
    Bytes::from_static(match generation {
        Generation::Classic => &[CONTROL, 0x0E, 0xB2],
        Generation::SpringCore => &[CONTROL, 0x81, 0x02, 0xBF],
    })
}

/// The escape that reads SpringCore's register 02BC.
pub const ASK_MANUAL_SLOTS: Bytes = Bytes::from_static(&[CONTROL, 0x81, 0x02, 0xBC]);

/// The slots that see no card until an application has started them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ManualSlots {
    pub contactless: bool,
    pub contact: bool,
}

impl ManualSlots {
    /// Reads the answer to `ASK_MANUAL_SLOTS`. If the register is not set or may not be read, no
    /// slot is manual.
    pub fn from_answer(answer: &[u8]) -> Self {
        match answer {
            [0x00, bits] => Self {
                contactless: bits & 0x10 != 0,
                contact: bits & 0x40 != 0,
            },
            _ => Self::default(),
        }
    }
}

/// Whether it is SLOT CONTROL, which switches the field and card tracking.
pub fn is_slot_control(command: &[u8]) -> bool {
    command.starts_with(&[INTERPRETER, SLOT_CONTROL])
}

/// The class that the answer to `ask_class` gives, unless the register may not be read.
pub fn class_in_answer(answer: &[u8]) -> Option<u8> {
    match answer {
        // Zero would be ISO's own class.
        [0x00, class @ 0x01..=0xFF] => Some(*class),
        // The register is not set. A classic coupler says so with the error 16.
        [0x00] | [0x00, 0x00] | [0x16] => Some(INTERPRETER),
        _ => None,
    }
}

/// The command as it would be written if no register had moved the coupler's class.
///
/// While that class is not known, a command of any class that has the form of READER CONTROL
/// counts as one.
pub fn in_usual_class(command: &[u8], own_class: Option<u8>) -> Cow<'_, [u8]> {
    let is_for_the_coupler = match (own_class, command) {
        (_, [] | [INTERPRETER, ..]) => false,
        (Some(own), [class, ..]) => own == *class,
        (None, [_, READER_CONTROL, 0, 0, _, _, ..] | [_, READER_CONTROL, CONTROL, _, ..]) => true,
        (None, _) => false,
    };
    if is_for_the_coupler {
        [&[INTERPRETER], &command[1..]].concat().into()
    } else {
        command.into()
    }
}

/// Returns one of our own commands in the class that this coupler takes. It is the inverse of
/// `in_usual_class`.
pub fn in_own_class(command: &'static [u8], own_class: Option<u8>) -> Bytes {
    match (command, own_class) {
        ([INTERPRETER, rest @ ..], Some(class)) => [&[class], rest].concat().into(),
        _ => Bytes::from_static(command),
    }
}

/// Whether it would authenticate, or change a key or the line's rate.
pub fn is_about_the_link(op: Op, command: &[u8]) -> bool {
    match command {
        // The class is ignored. The register that moves the coupler's class may be unreadable, or
        // hold another value than the one in force, and an application may rewrite it.
        [
            _,
            READER_CONTROL,
            PROTOCOL,
            AUTHENTICATE | CHANGE_KEY | SET_RATE | FOLLOWING,
            ..,
        ] => true,
        _ => matches!(Target::of(op, command), Target::Coupler(PROTOCOL, ..)),
    }
}

/// Whether it holds one of the coupler's own keys, which no log or trace may show.
pub fn holds_a_key(op: Op, command: &[u8]) -> bool {
    matches!(
        (op, command),
        (Op::Escape, [PROTOCOL, CHANGE_KEY, ..])
            | (_, [_, READER_CONTROL, PROTOCOL, CHANGE_KEY, ..])
    )
}
