//! Says why something does not work, in one form for every layer.
//!
//! A [`Trouble`] has a [`Cause`] for code and monitors to decide by, and a finding and a fix for
//! the administrator to read. The texts can therefore change without breaking anything.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::printable;

/// The kind of a trouble. The names are a stable interface, which docs/operation.md explains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    NoDevice,
    PermissionDenied,
    Blocked,
    InUse,
    PortHangs,
    NameLookup,
    ConnectionRefused,
    Unreachable,
    NoBluetooth,
    NoBond,
    LinkLost,
    NoAnswer,
    BadData,
    Telnet,
    Restarted,
    CouplerBusy,
    CouplerError,
    WrongCoupler,
    Configuration,
    KeyFile,
    KeyRefused,
    Authentication,
    BadSeal,
    CommandRefused,
    CardError,
    Stopped,
    Connecting,
    PcscdStopped,
    NotListed,
    NoRoom,
    NotAttached,
    SlotsMissing,
    Blinded,
    Asleep,
    CardMissing,
    CardMute,
    Other,
}

impl Cause {
    /// Returns the cause's name in JSON and in the metrics.
    pub fn word(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }
}

/// A cause, with what was found and how to mend it. The two texts are only ever shown.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trouble {
    pub cause: Cause,
    pub finding: String,
    pub fix: Option<String>,
}

impl Trouble {
    pub fn new(cause: Cause, finding: impl Display) -> Self {
        Self {
            cause,
            finding: printable(&finding.to_string()),
            fix: None,
        }
    }

    /// Adds the advice on how to mend it. An empty text means that there is none.
    pub fn with_fix(self, fix: &str) -> Self {
        Self {
            fix: (!fix.is_empty()).then(|| printable(fix)),
            ..self
        }
    }
}

impl Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.fix {
            Some(fix) => write!(f, "{}; {fix}", self.finding),
            None => f.write_str(&self.finding),
        }
    }
}

impl std::error::Error for Trouble {}
