//! Makes a Digital Logic uFR reader, on a serial port or TCP, look like a coupler.
//!
//! The uFR's protocol has no sequence numbers and no notifications. So the translator polls, and
//! any doubt about a packet ends the link. The next link begins with `greeting`, which nothing from
//! before can get past. The vendor's library is closed source, so the protocol is written here.
//!
//! `translator` takes the session's commands, and gives them to `field`, `storage` or `escapes`.
//! Those talk to the reader through `line`. Only `connector` and `transport` do I/O.

mod card_type;
mod carried;
mod connector;
mod error;
mod escapes;
mod field;
mod greeting;
mod line;
pub mod packet;
mod remark;
mod storage;
mod translator;
mod transport;

use std::time::Duration;

pub use carried::Carried;
pub use connector::UfrConnector;
pub use error::UfrError;
pub use remark::{Remark, Remarks};
pub use translator::{Outputs, Translator};

/// The vendor's name in the descriptors that the translator makes up.
pub const VENDOR: &str = "Digital Logic";
/// The baud rates of the USB, the RS-232 and the RS-485 models, in that order.
pub const BAUDS: [u32; 3] = [1_000_000, 115_200, 250_000];
/// The vendor allows 15 polls a second.
pub const LEAST_POLL_INTERVAL: Duration = Duration::from_millis(67);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub poll_interval: Duration,
    pub reply_timeout: Duration,
    /// Whether a poll may go to a smart card that is activated.
    pub probes: bool,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            poll_interval: Duration::from_millis(70),
            // As the vendor's samples wait.
            reply_timeout: Duration::from_millis(2500),
            probes: true,
        }
    }
}
