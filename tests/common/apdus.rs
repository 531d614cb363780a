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
