//! The session's two kinds of error. A [`Fault`] ends the link and starts a recovery. A
//! [`RequestError`] is what one caller gets, and the link may well go on.

use std::time::Duration;

use crate::cause::{Cause, Trouble};
use crate::proto::{FrameError, LinkStatus, MAX_ATR_LEN, SlotError};

/// Why a link has ended. `trouble` adds the cause and the fix to its text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("{}", .0.finding)]
    Link(Trouble),
    #[error("the coupler does not answer")]
    NoAnswer,
    /// Only the layer that runs the session can tell this from `NoAnswer`.
    #[error("the serial port takes no bytes")]
    PortStalled,
    #[error("a frame from the coupler stopped halfway")]
    FrameTimeout,
    #[error("the coupler kept one command for over {} s (command_timeout_s)", .0.as_secs())]
    CommandLimit(Duration),
    #[error("the coupler did not finish a command after its card had left")]
    KeptAfterRemoval,
    #[error("a damaged frame arrived: {0}")]
    Frame(#[from] FrameError),
    #[error("noise arrived in place of a reply")]
    Noise,
    #[error("the coupler rejected a command with NAK")]
    Nak,
    #[error("the coupler reports {0}")]
    Status(LinkStatus),
    #[error("a reply arrived that belongs to no command")]
    Mismatch,
    #[error("the coupler restarted")]
    Restarted,
    #[error("the coupler is still busy with an earlier command")]
    Busy,
    #[error("the coupler refuses to start")]
    WillNotStart,
    #[error("the port speaks Telnet, which changes the coupler's bytes")]
    Telnet,
    #[error("the line does not work at {0} bit/s")]
    FastBaud(u32),
    #[error("{}", .0.finding)]
    KeyFile(Trouble),
    /// The authentication has failed. The duration is the pause that this costs, if any.
    #[error("{}{}", .0, next_try(*.1))]
    Key(KeyTrouble, Option<Duration>),
    #[error("a reply came in the clear on the sealed link")]
    ClearReply,
    #[error("a sealed reply was altered, replayed or out of order")]
    BadSeal,
    #[error("the coupler's serial number is \"{found}\", not the configured \"{wanted}\"")]
    WrongCoupler { found: String, wanted: String },
}

impl Fault {
    pub fn trouble(&self) -> Trouble {
        let (cause, fix) = match self {
            Self::Link(trouble) | Self::KeyFile(trouble) => return trouble.clone(),
            Self::NoAnswer => (Cause::NoAnswer, ""),
            Self::PortStalled => (
                Cause::PortHangs,
                "check that it is the coupler's, and replug its adapter",
            ),
            Self::Noise => (Cause::BadData, "check the wiring, baud rate and framing"),
            Self::FrameTimeout | Self::Frame(_) | Self::Nak | Self::Mismatch => {
                (Cause::BadData, "")
            }
            Self::CommandLimit(_) | Self::KeptAfterRemoval | Self::Busy => (Cause::CouplerBusy, ""),
            Self::Status(_) | Self::WillNotStart => (Cause::CouplerError, ""),
            Self::Restarted => (Cause::Restarted, ""),
            Self::Telnet => (Cause::Telnet, "set the device server's port to raw TCP"),
            Self::FastBaud(_) => (
                Cause::Configuration,
                "lower fast_baud, and cycle the coupler's power to bring it back",
            ),
            Self::Key(trouble @ KeyTrouble::Refused, _) => (Cause::KeyRefused, trouble.fix()),
            Self::Key(trouble, _) => (Cause::Authentication, trouble.fix()),
            Self::ClearReply | Self::BadSeal => (Cause::BadSeal, ""),
            Self::WrongCoupler { .. } => (
                Cause::WrongCoupler,
                "if you trust this coupler, correct serial_number, then run `ccid-bridge apply`",
            ),
        };
        Trouble::new(cause, self).with_fix(fix)
    }

    /// Whether it keeps the coupler from being authenticated.
    pub fn is_about_the_key(&self) -> bool {
        matches!(self, Self::KeyFile(_) | Self::Key(..))
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum KeyTrouble {
    #[error("this coupler is no SpringCore one, and cannot authenticate")]
    Unsupported,
    #[error("the coupler does not answer the request to authenticate")]
    Unanswered,
    #[error("the coupler will not authenticate")]
    Declined,
    #[error("the coupler refuses the key")]
    Refused,
    #[error("the coupler does not prove that it has the key")]
    Impostor,
    #[error("the coupler keeps breaking the authentication off")]
    BrokenOff,
}

impl KeyTrouble {
    fn fix(self) -> &'static str {
        match self {
            Self::Unsupported | Self::Unanswered => "check `device`, or remove key_file",
            Self::Declined => {
                "check that it is a SpringCore coupler, and that the key of this key_role is neither locked nor disabled"
            }
            Self::Refused | Self::BrokenOff => "check key_file and key_role",
            Self::Impostor => "check the line, and that nothing poses as the coupler",
        }
    }
}

fn next_try(pause: Option<Duration>) -> String {
    let Some(pause) = pause else {
        return String::new();
    };
    let minutes = pause.as_secs() / 60;
    format!(" (the next try is after {minutes} min, or a reload)")
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error(
        "the reader's `escapes` or `key_file` forbids this command; nothing was sent (applications may \
         reconfigure a coupler only with escapes = \"all\", and nobody may disturb a sealed link)"
    )]
    Forbidden,
    #[error("the link is down; nothing was sent")]
    LinkDown,
    #[error("{0}; the command may or may not have been carried out")]
    LinkLost(Fault),
    #[error("the reader is closed")]
    Closed,
    #[error("the coupler has no slot {0}")]
    NoSuchSlot(u8),
    #[error("the card has left")]
    CardGone,
    #[error("the card is not powered; nothing was sent")]
    NotPowered,
    #[error("a command of {length} bytes is outside the coupler's 1 to {max}; nothing was sent")]
    Length { length: usize, max: usize },
    #[error("the coupler sent an ATR of {0} bytes, outside 2 to {MAX_ATR_LEN}")]
    BadAtr(usize),
    #[error("the reply to an APDU was empty")]
    EmptyReply,
    /// The coupler reports a failure. In ASCII, which has no field for it, the reason is `None`.
    #[error("the command failed{}", .0.map(|error| format!(": {error}")).unwrap_or_default())]
    Failed(Option<SlotError>),
}
