//! Bytes for the tests, with and without a rig.

pub fn hex(text: &str) -> Vec<u8> {
    ccid_bridge::text::parse_hex(text).unwrap()
}

/// An APDU that the echo card answers with `echo_of(mark)`.
pub fn marked(mark: u32) -> Vec<u8> {
    [&[0x80, 0xEE, 0, 0, 4], &mark.to_be_bytes()[..]].concat()
}

pub fn echo_of(mark: u32) -> Vec<u8> {
    [&marked(mark)[4..], &[0x90, 0x00]].concat()
}

/// For tests only: it is the example of FIPS 197.
pub const KEY: &str = "2B7E151628AED2A6ABF7158809CF4F3C";
pub const OTHER_KEY: &str = "000102030405060708090A0B0C0D0E0F";

pub fn key(digits: &str) -> ccid_bridge::proto::Key {
    ccid_bridge::proto::Key::parse(digits.as_bytes()).unwrap()
}
