//! A SpringCore coupler's AES key, and how people write one down.

use std::fmt;

use zeroize::Zeroizing;

pub const KEY_LEN: usize = 16;
/// The zero bytes of UTF-16, its byte-order marks and that of UTF-8, a non-breaking
/// space, Ctrl-Z, and what people put between or around the digits.
const FILLERS: &[u8] = b"\0\xFF\xFE\xEF\xBB\xBF\xC2\xA0\x1A \t\r\n:,-_{}[]\"'";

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

/// It says nothing of what the text held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it has {0} hexadecimal digits, and a key has 32")]
    Length(usize),
    #[error("it has other text than a key's 32 hexadecimal digits")]
    Text,
}

/// On the heap, so that moving it leaves no copy behind. It is wiped when dropped.
#[derive(Clone)]
pub struct Key(Box<Zeroizing<[u8; KEY_LEN]>>);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(…)")
    }
}

impl Key {
    /// Takes a file's bytes in any encoding, with `#` comments. Unlike `text::parse_hex`,
    /// it makes no copies that could not be wiped.
    pub fn parse(text: &[u8]) -> Result<Self, KeyError> {
        let (mut key, mut count) = (Self(Box::default()), 0);
        let lines = text.split(|byte| b"\r\n".contains(byte));
        let lines = lines.map(|line| line.iter().take_while(|byte| **byte != b'#'));
        let mut bytes = lines
            .flatten()
            .filter(|it| !FILLERS.contains(it))
            .peekable();
        while let Some(&byte) = bytes.next() {
            if byte == b'0' && bytes.next_if(|next| b"xX".contains(next)).is_some() {
                continue;
            }
            let digit = char::from(byte)
                .to_digit(16)
                .and_then(|it| u8::try_from(it).ok());
            let digit = digit.ok_or(KeyError::Text)?;
            if let Some(pair) = key.0.get_mut(count / 2) {
                *pair = *pair << 4 | digit;
            }
            count += 1;
        }
        (count == 2 * KEY_LEN)
            .then_some(key)
            .ok_or(KeyError::Length(count))
    }

    pub fn bytes(&self) -> &[u8; KEY_LEN] {
        &self.0
    }

    /// The vendor's samples use it, and factory units probably do.
    pub fn is_zero(&self) -> bool {
        self.bytes() == &[0; KEY_LEN]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "2B7E151628AED2A6ABF7158809CF4F30";

    #[test]
    fn a_key_is_read_as_people_type_it() {
        let pairs = Vec::from_iter((0..16).map(|at| &DIGITS[2 * at..][..2]));
        let texts = [
            DIGITS.to_lowercase(),
            format!("\u{feff}# Entrée 12\r\n0x{DIGITS} # user\r\n"),
            pairs.join(":"),
            pairs.join("\u{a0}"),
            format!("{{ 0x{} }}", pairs.join(", 0X")),
            format!("\"{}\"", pairs.join("-")),
        ];
        for text in texts {
            let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
            for bytes in [text.as_bytes(), &utf16] {
                assert_eq!(
                    hex::encode_upper(Key::parse(bytes).unwrap().bytes()),
                    DIGITS
                );
            }
        }
    }

    #[test]
    fn anything_else_is_refused() {
        let error = |text: &str| Key::parse(text.as_bytes()).unwrap_err();
        assert_eq!(error(""), KeyError::Length(0));
        assert_eq!(error(&DIGITS[1..]), KeyError::Length(31));
        assert_eq!(error(&DIGITS.repeat(2)), KeyError::Length(64));
        assert_eq!(error(&format!("key = {DIGITS}")), KeyError::Text);
    }
}
