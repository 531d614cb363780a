//! Which commands for the coupler itself an application may send, as an escape or in an APDU.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Generation, Op};

const PROTOCOL: u8 = 0x00;
const CHANGE_KEY: u8 = 0x0C;
const CONTROL: u8 = 0x58;
/// The class of the APDUs that the coupler answers by itself, unless a register moves it.
const INTERPRETER: u8 = 0xFF;
const READER_CONTROL: u8 = 0xF0;
const TEST: u8 = 0xFD;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Escapes {
    #[default]
    All,
    /// Those that are known to store nothing and reveal no secret.
    Safe,
    None,
}

/// What a command is addressed to.
#[derive(Debug, PartialEq, Eq)]
enum Target<'a> {
    Card,
    /// With a class, an instruction and data.
    Coupler(u8, u8, &'a [u8]),
    Unknown,
}

impl<'a> Target<'a> {
    fn of(op: Op, command: &'a [u8]) -> Self {
        match (op, command) {
            (_, [INTERPRETER, READER_CONTROL, 0, 0, body @ ..]) => match data_of(body) {
                Some([instruction, data @ ..]) => Self::Coupler(CONTROL, *instruction, data),
                _ => Self::Unknown,
            },
            // SpringCore's form. With a wrong length, the body passes for no safe data.
            (_, [INTERPRETER, READER_CONTROL, class, instruction, body @ ..]) => {
                Self::Coupler(*class, *instruction, data_of(body).unwrap_or(command))
            }
            (Op::Escape, [class, instruction, data @ ..]) => {
                Self::Coupler(*class, *instruction, data)
            }
            (Op::Escape, _) => Self::Unknown,
            (_, [INTERPRETER, TEST, data @ ..]) => Self::Coupler(INTERPRETER, TEST, data),
            (_, [INTERPRETER, rest @ ..]) if !is_about_the_card(rest) => Self::Unknown,
            _ => Self::Card,
        }
    }
}

/// Of a short APDU, from its Lc on.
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

/// Of an APDU for the interpreter, from its instruction on (PMD15305 §4.1).
fn is_about_the_card(apdu: &[u8]) -> bool {
    match apdu {
        // LOAD KEY, unless the key is to be stored.
        [0x82, kind, ..] => *kind == 0x00,
        // Tracking, T=CL, FeliCa's parameters and a pause of the field. The other
        // slot controls would outlast this card.
        [0xFB, 0x00 | 0x01 | 0xFC, ..] | [0xFB, 0x10, 0x02, ..] | [0xFB, 0x20, 0x00..=0x02, ..] => {
            true
        }
        [instruction, ..] => matches!(
            instruction,
            0x86 | 0xB0 | 0xB4 | 0xC2 | 0xCA | 0xD6 | 0xF3..=0xF6 | 0xFE
        ),
        [] => false,
    }
}

/// Identity, LEDs, buzzer and test.
fn is_safe(class: u8, instruction: u8, data: &[u8], generation: Option<Generation>) -> bool {
    let may_be = |it| generation.is_none_or(|known| known == it);
    match (class, instruction, data) {
        (INTERPRETER, TEST, _)
        | (CONTROL, 0x20, [0x01..=0x07 | 0x0A | 0x80 | 0x83..=0x85 | 0xBF])
        | (CONTROL, 0x21, [] | [_]) => true,
        (CONTROL, 0x1C, [] | [_, _]) | (CONTROL, 0x1E, [] | [_, _] | [_, _, _]) => {
            may_be(Generation::Classic)
        }
        (CONTROL, 0x91, [_, _, _])
        | (CONTROL, 0x92, [_, _, _, _])
        | (CONTROL, 0x93, [_, _])
        | (CONTROL, 0x9B, [0x01]) => may_be(Generation::SpringCore),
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
        // Another generation might skip P1 and P2, and run the data as a command.
        let is_foreign = match command {
            [INTERPRETER, READER_CONTROL, 0, 0, ..] => false,
            [INTERPRETER, READER_CONTROL, class, ..] => {
                *class != CONTROL || generation != Some(Generation::SpringCore)
            }
            _ => false,
        };
        self == Self::All
            || match Target::of(op, command) {
                _ if is_foreign => false,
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

/// The command as it would be written if the coupler's class had not been moved.
pub fn in_usual_class(command: &[u8], moved_to: Option<u8>) -> Cow<'_, [u8]> {
    match command {
        [class, rest @ ..] if Some(*class) == moved_to => [&[INTERPRETER], rest].concat().into(),
        _ => command.into(),
    }
}

/// Whether it would authenticate, or change a key or the line's rate.
pub fn is_about_the_link(op: Op, command: &[u8]) -> bool {
    matches!(Target::of(op, command), Target::Coupler(PROTOCOL, ..))
}

/// Whether it holds one of the coupler's own keys, which no log or trace may show.
pub fn holds_a_key(op: Op, command: &[u8]) -> bool {
    matches!(
        (op, command),
        (Op::Escape, [PROTOCOL, CHANGE_KEY, ..])
            | (_, [_, READER_CONTROL, PROTOCOL, CHANGE_KEY, ..])
    )
}
