//! Why something does not work: a value that code can ask, with the words for the administrator.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::printable;

/// The names are a stable interface, and docs/reference/operation.md says what each means.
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
    /// Also any word that a later version sends.
    #[serde(other)]
    Other,
}

impl Cause {
    /// Its name in JSON and in the metrics.
    pub fn word(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }
}

/// Code decides by `cause` alone. The two texts are only ever shown.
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

    /// An empty one is none.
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
