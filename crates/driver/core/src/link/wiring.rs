//! What a serial port's modem lines are wired to.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModemLine {
    Dtr,
    Rts,
}

/// The modem line wired to /RESET. Asserting it resets the coupler, as it does
/// through a TTL adapter, unless it is `inverted`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResetLine {
    pub line: ModemLine,
    pub inverted: bool,
}

/// The kernel switches an RS-485 transceiver with RTS: its level while sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rs485 {
    RtsOnSend,
    RtsAfterSend,
}
