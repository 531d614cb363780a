//! Describes the exchanges with a uFR for `ccid-bridge trace`. The session sees only the CCID that
//! the translator makes up, so its own trace cannot show what the reader really did.

use std::fmt;
use std::sync::Arc;

/// One finished exchange, without its data, which may be a key or a PIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remark {
    pub code: u8,
    pub parameters: [u8; 2],
    /// The length of the command's data.
    pub sent: usize,
    /// The reply's parameters and length, or the reader's error code.
    pub answer: Result<([u8; 2], usize), u8>,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |[first, second]: [u8; 2], len| match len {
            0 => format!("{first:02X} {second:02X}"),
            _ => format!("{first:02X} {second:02X} ({len} bytes)"),
        };
        write!(
            f,
            "uFR command {:02X} {}: ",
            self.code,
            part(self.parameters, self.sent)
        )?;
        match self.answer {
            Ok((parameters, len)) => write!(f, "reply {}", part(parameters, len)),
            Err(code) => write!(f, "error {code:02X}"),
        }
    }
}

/// The callback that takes each remark as it is made.
#[derive(Clone)]
pub struct Remarks(pub Arc<dyn Fn(Remark) + Send + Sync>);

impl Remarks {
    pub fn add(&self, remark: Remark) {
        (self.0)(remark);
    }
}

impl fmt::Debug for Remarks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Remarks")
    }
}
