//! Why bytes are no frame, or a frame no message.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("wrong checksum")]
    Checksum,
    #[error("invalid endpoint {0:02X}")]
    Endpoint(u8),
    #[error("more than {0} data bytes")]
    TooLong(usize),
    #[error("a line that ends early")]
    Truncated,
    #[error("byte {0:02X} inside a line of hexadecimal digits")]
    Character(u8),
    #[error("unknown message type {0:02X}")]
    MessageType(u8),
    #[error("data in a message that takes none")]
    UnexpectedData,
    #[error("reserved slot status {0:02X}")]
    SlotStatus(u8),
}
