//! The codes that start an escape's answer and end a `6F xx` status word
//! (PMD15305, annex A).

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} (code {:02X})", self.meaning(), self.0)]
pub struct ErrorCode(pub u8);

impl ErrorCode {
    pub const OK: Self = Self(0x00);
    /// From reading a register, this says that it holds nothing.
    pub const NOT_SET: Self = Self(0x16);

    pub fn meaning(self) -> &'static str {
        match self.0 {
            0x00 => "success",
            0x01 => "the card is mute or gone",
            0x02 => "the card's answer has a CRC error",
            0x03 => "there is no data",
            0x04 => "authentication failed",
            0x05 => "the card's answer has a parity error",
            0x06 => "the card's answer has an invalid opcode",
            0x07 => "anticollision went wrong",
            0x08 => "the card's serial number is invalid",
            0x09 => "the card or the block is locked",
            0x0A => "the card wants authentication first",
            0x0B => "the card's answer has the wrong number of bits",
            0x0C => "the card's answer has the wrong number of bytes",
            0x0D => "the card's counter is invalid",
            0x0E => "the card's transaction failed",
            0x0F => "writing to the card failed",
            0x10 => "incrementing the card's counter failed",
            0x11 => "decrementing the card's counter failed",
            0x12 => "reading from the card failed",
            0x13 => "the RF chip's buffer overflowed",
            0x15 => "the card's answer has a framing error",
            0x16 => "access to the card failed",
            0x17 => "the RF chip does not know the command",
            0x18 => "several cards answered at once",
            0x19 => "the RF chip could not run the command",
            0x1A => "the RF chip has a hardware fault",
            0x1B => "the RF chip timed out",
            0x1C => "the cards do not support anticollision",
            0x1D => "another RF field keeps the coupler's from starting",
            0x1F => "the card's status is bad",
            0x20 => "the card reports an error of its maker's",
            0x21 => "the card does not support the command",
            0x22 => "the card rejects the command's format",
            0x23 => "the card rejects the command's option",
            0x24 => "the card reports some other error",
            0x3C => "the coupler rejects a parameter",
            0x64 => "the coupler does not know the command",
            0x70 => "the coupler's buffer overflowed",
            0x7D => "the coupler rejects the length",
            0xE7 => "the SAM did not answer as a Calypso SAM does",
            _ => "an error that SpringCard does not document",
        }
    }
}
