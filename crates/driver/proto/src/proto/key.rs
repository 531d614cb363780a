//! A SpringCore coupler's AES key, and how it is read from a file that a person has written.
//!
//! No copy of the key may stay behind in memory. That is why the digits are parsed here: with the
//! `hex` crate, they would first have to be copied out from between comments and punctuation.

use std::fmt;

use zeroize::Zeroizing;

use crate::text::{NotText, characters};

pub const KEY_LEN: usize = 16;
/// What people put between or around the digits, and what word processors make of that.
const PUNCTUATION: &str = ":,-_{}[]\"'‘’“”‐‑–";
/// Ctrl-Z, a zero-width space, the byte-order marks that joining files leaves inside, and what
/// becomes of a legacy code page's non-breaking space.
const INVISIBLE: &str = "\u{1a}\u{200b}\u{feff}\u{fffd}";
/// A cipher takes about 6 KiB without optimisation, and under 2 KiB with it.
const WIPED_STACK_LEN: usize = 32 * 1024;

/// Runs `work`, then overwrites the stack that it used. A cipher leaves its round keys
/// there, of which the first is the key itself. The result must keep its secrets on the heap.
pub fn wiping_stack<T>(work: impl FnOnce() -> T) -> T {
    // Inlined, its variables would be in the caller's frame, which is not wiped.
    #[inline(never)]
    fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let result = in_own_frame(work);
    zeroize::zeroize_stack::<WIPED_STACK_LEN>();
    result
}

/// Which of its two keys the coupler is to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KeyRole {
    #[default]
    User = 0,
    Admin = 1,
}

impl KeyRole {
    pub const ALL: [Self; 2] = [Self::User, Self::Admin];

    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Admin => "admin",
        }
    }
}

/// Why a file holds no key. The message never quotes the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it has {0} hexadecimal digits, and a key has 32")]
    Length(usize),
    #[error("it has other text than a key's 32 hexadecimal digits")]
    Text,
    #[error(transparent)]
    NotText(NotText),
}

/// An AES-128 key. It lives on the heap, so that a move leaves no copy, and is wiped when dropped.
#[derive(Clone)]
pub struct Key(Box<Zeroizing<[u8; KEY_LEN]>>);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(…)")
    }
}

impl Key {
    /// Takes a file's bytes, with `#` or `//` comments. Unlike `text::parse_hex`, it makes no
    /// copies that could not be wiped.
    pub fn parse(file: &[u8]) -> Result<Self, KeyError> {
        let text = characters(file);
        match Self::from_digits(&text) {
            Err(_) if text.contains('\0') => Err(KeyError::NotText(NotText)),
            result => result,
        }
    }

    fn from_digits(text: &str) -> Result<Self, KeyError> {
        let mut key = Self(Box::default());
        let mut count = 0;
        // Zeros are left of UTF-32, and of UTF-16 that was appended to another file.
        let mut text = text.chars().filter(|c| *c != '\0').peekable();
        while let Some(c) = text.next() {
            if c == '#' || (c == '/' && text.next_if_eq(&'/').is_some()) {
                text.find(|skipped| matches!(skipped, '\r' | '\n'));
                continue;
            }
            let is_prefix = c == '0' && text.next_if(|next| matches!(next, 'x' | 'X')).is_some();
            if is_prefix || c.is_whitespace() || PUNCTUATION.contains(c) || INVISIBLE.contains(c) {
                continue;
            }
            let digit = c.to_digit(16).and_then(|digit| u8::try_from(digit).ok());
            let digit = digit.ok_or(KeyError::Text)?;
            if let Some(pair) = key.0.get_mut(count / 2) {
                *pair = *pair << 4 | digit;
            }
            count += 1;
        }
        if count != 2 * KEY_LEN {
            return Err(KeyError::Length(count));
        }
        Ok(key)
    }

    pub fn bytes(&self) -> &[u8; KEY_LEN] {
        &self.0
    }

    /// Whether the key is all zeros. The vendor's samples use that key, and new couplers probably do.
    pub fn is_zero(&self) -> bool {
        self.bytes() == &[0; KEY_LEN]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "2B7E151628AED2A6ABF7158809CF4F30";

    #[track_caller]
    fn assert_reads(file: &[u8]) {
        let key = Key::parse(file).map(|key| hex::encode_upper(key.bytes()));
        assert_eq!(key.as_deref(), Ok(DIGITS), "{file:02X?}");
    }

    #[test]
    fn a_key_is_read_as_people_type_it() {
        let pairs: Vec<&str> = (0..16).map(|at| &DIGITS[2 * at..][..2]).collect();
        let texts = [
            DIGITS.to_lowercase(),
            format!("\u{feff}# Entrée 12\r\n0x{DIGITS} # user\r\n"),
            pairs.join(":"),
            pairs.join("\u{a0}"),
            format!("{{ 0x{} }}", pairs.join(", 0X")),
            format!("\"{}\"", pairs.join("-")),
            format!("“{}”\u{200b}", pairs.join("\u{202f}")),
            format!("// the gate\r{DIGITS}\u{1a}"),
            // In UTF-16, these letters hold the bytes of CR, LF and #.
            format!("# klíč 上 Ċ ģ 🔑 {}\n{DIGITS}", "F".repeat(32)),
        ];
        for text in texts {
            assert_reads(text.as_bytes());
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
                assert_reads(&units.flat_map(order).collect::<Vec<u8>>());
            }
        }
    }

    #[test]
    fn utf16_without_a_mark_is_named_where_it_hides_the_key() {
        let text = format!("# \u{10a}x\n{DIGITS}");
        let file: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Key::parse(&file).unwrap_err(), KeyError::NotText(NotText));
    }

    #[test]
    fn a_file_that_several_tools_have_written_is_read() {
        let utf16: Vec<u8> = DIGITS.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_reads(&[b"# cl\xE9\r\n\xA0", DIGITS.as_bytes()].concat());
        assert_reads(&[b"# gate\r\n\xFF\xFE", &utf16[..]].concat());
        assert_reads(&[&utf16[..], b"\n"].concat());
    }

    #[test]
    fn anything_else_is_refused() {
        let error = |text: &str| Key::parse(text.as_bytes()).unwrap_err();
        assert_eq!(error(""), KeyError::Length(0));
        assert_eq!(error(&DIGITS[1..]), KeyError::Length(31));
        assert_eq!(error(&DIGITS.repeat(2)), KeyError::Length(64));
        assert_eq!(error(&format!("key = {DIGITS}")), KeyError::Text);
        // In UTF-16, this letter is the bytes of two digits.
        let text = format!("\u{feff}{}\u{3030}", &DIGITS[2..]);
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Key::parse(&utf16).unwrap_err(), KeyError::Text);
    }
}
