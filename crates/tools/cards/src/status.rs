//! Status words and what they mean.

use std::fmt;

use anyhow::{Result, bail};

use super::ErrorCode;
use super::dialect::Dialect;
use super::instruction::{AUTHENTICATE, CLASSIC_READ, CLASSIC_WRITE, LOAD_KEY, READ, UPDATE};
use crate::text::spaced_hex;

/// The class of the APDUs that the reader answers itself.
pub const READER_CLASS: u8 = 0xFF;

/// PC/SC part 3's meanings, on which the three vendors agree.
const PART_3: &[(u8, u16, &str)] = &[
    (LOAD_KEY, 0x6983, "reader keys are not supported"),
    (LOAD_KEY, 0x6984, "plain transmission is not supported"),
    (LOAD_KEY, 0x6985, "secured transmission is not supported"),
    (LOAD_KEY, 0x6986, "there is no volatile key memory"),
    (LOAD_KEY, 0x6987, "there is no non-volatile key memory"),
    (LOAD_KEY, 0x6988, "no such key slot"),
    (LOAD_KEY, 0x6989, "wrong key length"),
    (AUTHENTICATE, 0x6986, "no such key type"),
    (AUTHENTICATE, 0x6988, "no such key slot"),
    (READ, 0x6A82, "no such block"),
    (UPDATE, 0x6A82, "no such block"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusWord(pub u16);

impl fmt::Display for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spaced_hex(&self.0.to_be_bytes()))
    }
}

impl StatusWord {
    pub const OK: Self = Self(0x9000);
    pub const END_OF_DATA: Self = Self(0x6282);

    /// Parts a response into its data and its status word.
    pub fn split(response: &[u8]) -> Result<(&[u8], Self)> {
        match response.split_last_chunk() {
            Some((data, status)) => Ok((data, Self(u16::from_be_bytes(*status)))),
            None => bail!("the answer \"{}\" has no status word", spaced_hex(response)),
        }
    }

    /// Includes "more data waits", and a DESFire's two ways to succeed.
    pub fn is_success(self) -> bool {
        matches!(self.0, 0x9000..=0x9007 | 0x6100..=0x61FF | 0x9100 | 0x91AF)
    }

    /// The length that the command should have asked for.
    pub fn right_length(self) -> Option<u8> {
        let [first, length] = self.0.to_be_bytes();
        (first == 0x6C).then_some(length)
    }

    /// Its meaning as the answer to `command`.
    pub fn explain(self, command: &[u8], dialect: &Dialect) -> String {
        if let [READER_CLASS, instruction, ..] = *command {
            let instruction = match instruction {
                CLASSIC_READ => READ,
                CLASSIC_WRITE => UPDATE,
                other => other,
            };
            let mut known = dialect.meanings.iter().chain(PART_3);
            if let Some((.., text)) = known.find(|row| (row.0, row.1) == (instruction, self.0)) {
                return (*text).into();
            }
        }
        let count = |byte: u8| if byte == 0 { 256 } else { u16::from(byte) };
        match self.0.to_be_bytes() {
            [0x6F, code @ 1..=0xFF] if dialect.springcard => ErrorCode(code).meaning().into(),
            [0x90, bits @ 1..=7] if command.starts_with(&[READER_CLASS, 0xFE]) => {
                format!("success; the last byte has {bits} bits")
            }
            [0x61, n] => format!("success; {} more bytes wait for GET RESPONSE", count(n)),
            [0x6C, n] => format!("wrong length; Le should be {n:02X}"),
            [0x63, n @ 0xC0..=0xCF] => format!("verification failed; tries left: {}", n & 0x0F),
            _ => self.interindustry().into(),
        }
    }

    /// ISO 7816-4.
    fn interindustry(self) -> &'static str {
        match self.0 {
            0x9000 => "success",
            0x6281 => "part of the data may be corrupt",
            0x6282 => "the data ended before Le bytes",
            0x6283 => "the selected file is deactivated",
            0x6200..=0x62FF => "warning; memory is unchanged",
            0x6300..=0x63FF => "warning or failure, with no cause given",
            0x6400..=0x64FF => "execution failed; memory is unchanged",
            0x6581 => "memory failure",
            0x6500..=0x65FF => "execution failed; memory has changed",
            0x6600..=0x66FF => "security error",
            0x6700..=0x67FF => "wrong length",
            0x6881 => "logical channels are not supported",
            0x6882 => "secure messaging is not supported",
            0x6883 => "the last command of the chain was expected",
            0x6884 => "command chaining is not supported",
            0x6800..=0x68FF => "wrong class byte",
            0x6981 => "the command does not suit this file or card",
            0x6982 => "access denied (security status not satisfied)",
            0x6983 => "the authentication method is blocked",
            0x6984 => "the reference data is not usable",
            0x6985 => "the conditions of use are not satisfied",
            0x6987 => "secure messaging objects are missing",
            0x6988 => "secure messaging objects are wrong",
            0x6900..=0x69FF => "command not allowed",
            0x6A80 => "wrong data in the command",
            0x6A81 => "function not supported",
            0x6A82 => "file or application not found",
            0x6A83 => "record not found",
            0x6A84 => "not enough memory",
            0x6A87 => "Lc does not match P1 and P2",
            0x6A88 => "the referenced data was not found",
            0x6A89 => "the file exists already",
            0x6A00..=0x6BFF => "wrong parameters P1 and P2",
            0x6D00 => "instruction not supported",
            0x6E00 => "class not supported",
            0x6F00..=0x6FFF => "failure, with no cause given",
            0x9100 => "success (DESFire)",
            0x91AF => "another frame follows (DESFire)",
            0x9001..=0x9FFF => "the card's own status; see its manual",
            _ => "unknown status word",
        }
    }
}
