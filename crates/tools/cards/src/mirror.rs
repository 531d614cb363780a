//! An NTAG21x can show its UID and its counter as text, in place of the bytes that it stores.

use std::fmt;
use std::ops::Range;

use super::models::Model;

/// In the second page of the settings.
const COUNTS: u8 = 0x10;
const COUNTER_NEEDS_PASSWORD: u8 = 0x08;
const UID: (&str, usize) = ("UID", 14);
const COUNTER: (&str, usize) = ("counter", 6);
const BOTH: (&str, usize) = ("UID and counter", 21);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mirror {
    pub what: &'static str,
    pub bytes: Range<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mirroring {
    Off,
    On(Mirror),
    /// The model is not known, or its settings cannot be read.
    Unknown,
}

impl Mirror {
    /// From the first two pages of the model's settings. `is_open` says that the tag has taken its password.
    pub(super) fn of(model: &Model, settings: &[u8], is_open: bool) -> Option<Self> {
        let [mode, _, page @ 4..=0xFF, _, access, ..] = *settings else {
            return None;
        };
        let counts = access & COUNTS != 0 && (is_open || access & COUNTER_NEEDS_PASSWORD == 0);
        let choices: &[_] = match (mode >> 6, counts) {
            // Without a counter there is no mode, and naming a page turns it on.
            _ if !model.mirrors_counter() => &[UID],
            (1, _) | (3, false) => &[UID],
            (2, true) => &[COUNTER],
            (3, true) => &[BOTH, UID],
            _ => &[],
        };
        let start = 4 * usize::from(page) + usize::from(mode >> 4 & 3);
        let fits = |(_, len): &&(_, usize)| start + len <= 4 * model.user_end;
        let (what, len) = choices.iter().find(fits)?;
        Some(Self {
            what,
            bytes: start..start + len,
        })
    }

    pub fn blocks(&self) -> Range<usize> {
        self.bytes.start / 4..self.bytes.end.div_ceil(4)
    }

    /// Whether `shown` is `stored` with a mirror over it, wherever that is.
    pub(super) fn could_explain(stored: &[u8], shown: &[u8]) -> bool {
        let fits = |(a, b): (&u8, &u8)| a == b || matches!(b, b'0'..=b'9' | b'A'..=b'F' | b'x');
        stored.iter().zip(shown).all(fits)
    }

    /// Whether two versions of a page differ only under it.
    pub(super) fn hides_difference(&self, page: usize, one: &[u8], other: &[u8]) -> bool {
        let mut pairs = (4 * page..).zip(one.iter().zip(other));
        pairs.all(|(at, (a, b))| a == b || self.bytes.contains(&at))
    }
}

impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = self.blocks();
        write!(f, "mirrors its {} in blocks {start}-{}", self.what, end - 1)
    }
}
