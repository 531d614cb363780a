//! What a storage card's memory answers.

/// The data, or a status word.
pub type Reply = Result<Vec<u8>, u16>;

pub const DENIED: u16 = 0x6982;
pub const NO_SUCH_BLOCK: u16 = 0x6A82;
pub const WRONG_LENGTH: u16 = 0x6700;
