//! What a storage card's memory answers.

/// The data, or a status word.
pub type Reply = Result<Vec<u8>, u16>;

pub const DENIED: u16 = 0x6982;
pub const NO_SUCH_BLOCK: u16 = 0x6A82;
pub const WRONG_LENGTH: u16 = 0x6700;
pub const NOT_SUPPORTED: u16 = 0x6A81;
/// A coupler's word for a card that does not answer.
pub const MUTE: u16 = 0x6F01;

pub fn with_status(reply: Reply) -> Vec<u8> {
    reply.map_or_else(
        |status| status.to_be_bytes().into(),
        |data| [&data[..], &[0x90, 0x00]].concat(),
    )
}

/// Shows `text` from address `from` on, in bytes that were read from address `at`.
pub fn overlay(bytes: &mut [u8], at: usize, text: &str, from: usize) {
    for (place, character) in (from..).zip(text.bytes()) {
        if let Some(byte) = place.checked_sub(at).and_then(|it| bytes.get_mut(it)) {
            *byte = character;
        }
    }
}
