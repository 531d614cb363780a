//! Reaches a Digital Logic uFR reader, on a serial port or TCP.
//!
//! Its protocol has no sequence numbers and no notifications. So the translator polls,
//! and any doubt about a packet ends the link: the next one begins with `greeting`,
//! which nothing from before can get past. Only `connector` and `transport` do I/O.

mod card_type;
mod carried;
mod connector;
mod error;
mod field;
mod greeting;
mod line;
pub mod packet;
mod panel;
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

/// As the translator's descriptors have it.
pub const VENDOR: &str = "Digital Logic";
/// Of the USB models, then of the RS-232 and the RS-485 ones.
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
