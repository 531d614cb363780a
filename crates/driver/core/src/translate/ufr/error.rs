//! Why a link to a uFR ends, and the cause and the fix that the administrator is shown for each.

use crate::cause::{Cause, Trouble};
use crate::session::Fault;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UfrError {
    #[error("the coupler does not answer")]
    NoAnswer,
    #[error("a packet from the coupler stopped halfway")]
    HalfPacket,
    #[error("a damaged frame arrived: wrong checksum")]
    Checksum,
    #[error("noise arrived in place of a reply")]
    Noise,
    #[error("a reply arrived that belongs to no command")]
    Mismatch,
    #[error("the coupler sends data without pause")]
    Flood,
    #[error("the coupler restarted")]
    Restarted,
    #[error("the coupler's answer to command {0:02X} makes no sense")]
    Nonsense(u8),
    #[error("the coupler answers every poll with error {0:02X}, and so sees no card")]
    Blind(u8),
}

/// The reader's error code while it emulates a tag.
const EMULATING: u8 = 0x90;

impl From<UfrError> for Trouble {
    fn from(error: UfrError) -> Self {
        let bad_data = Self::new(Cause::BadData, error);
        let coupler_error = Self::new(Cause::CouplerError, error);
        match error {
            UfrError::NoAnswer => Fault::NoAnswer.trouble(),
            UfrError::Noise => Fault::Noise.trouble(),
            UfrError::Restarted => Fault::Restarted.trouble(),
            UfrError::Flood => bad_data.with_fix("check that the device is a uFR"),
            UfrError::Blind(EMULATING) => coupler_error.with_fix(
                "it is emulating a tag, which a restart does not end; stop that with the vendor's software",
            ),
            UfrError::Blind(_) => coupler_error.with_fix("take any card off it, then cycle its power"),
            UfrError::HalfPacket
            | UfrError::Checksum
            | UfrError::Mismatch
            | UfrError::Nonsense(_) => bad_data,
        }
    }
}
