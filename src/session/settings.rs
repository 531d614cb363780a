//! What a session is told about its link, and every timeout that follows from it.

use std::time::Duration;

use crate::proto::{Duplex, Framing};

/// §2.6.2, §3.6.2: a serial coupler starts to answer a control command within this.
const SERIAL_CONTROL_TIMEOUT: Duration = Duration::from_millis(500);
/// §4.5.2.
const TCP_CONTROL_TIMEOUT: Duration = Duration::from_secs(1);
/// §2.6.2, §3.6.2: likewise for a bulk command, and after each time extension.
const BULK_TIMEOUT: Duration = Duration::from_millis(1500);
/// §2.6.2: from a frame's start byte to its checksum.
pub const FRAME_TIMEOUT: Duration = Duration::from_secs(1);
/// §2.6.2, §3.6.2.
pub const SERIAL_RETRY_DELAY: Duration = Duration::from_secs(2);
/// §4.5.3.
const TCP_RETRY_DELAY: Duration = Duration::from_secs(5);
/// Lets the driver rejoin a restarted daemon well within a second.
const DAEMON_RETRY_DELAY: Duration = Duration::from_millis(200);
/// Chapter 5 sets none; this keeps an absent coupler from busying BlueZ.
const BLE_RETRY_DELAY: Duration = Duration::from_secs(2);
/// §2.6.3 asks for at least 2 ms; USB adapters move modem lines coarsely.
pub const RESET_PULSE: Duration = Duration::from_millis(10);
/// §2.6.3: from the end of the start-up string to the first command.
pub const RESET_SETTLE: Duration = Duration::from_millis(50);
/// With the reply timeout, this finds a silent peer within 10 s.
pub const HEARTBEAT: Duration = Duration::from_secs(5);
/// Rare enough to let the coupler sleep, yet inside the idle limit of §4.5.1.
pub const LPCD_HEARTBEAT: Duration = Duration::from_secs(60);
/// The vendor's library gives up after 120 time extensions of a second each.
pub const COMMAND_LIMIT: Duration = Duration::from_secs(120);
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// Polls hold back this long after a command, since another usually follows.
pub const POLL_HOLD_OFF: Duration = Duration::from_millis(5);
/// In half duplex, a slot that commands to others have crowded out for this
/// long is polled between two of them.
pub const POLL_OVERDUE: Duration = Duration::from_millis(250);
/// How long closing waits for cards to power down before it stops the coupler.
pub const CLOSE_LIMIT: Duration = Duration::from_secs(1);
/// §2.2.
pub const DEFAULT_BAUD: u32 = 38_400;

/// What carries the bytes. It decides how to recover; the framing does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Serial,
    Tcp,
    /// The daemon's Unix socket.
    Daemon,
    Ble,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub medium: Medium,
    pub framing: Framing,
    pub duplex: Duplex,
    /// The speed of the serial line, here or behind a device server.
    pub baud: u32,
    /// Whether the host can pull the coupler's /RESET pin (§2.6.3).
    pub can_reset: bool,
    /// The most that one command may take, time extensions included.
    pub command_limit: Duration,
    /// The silence after which the link is tested. Half duplex polls instead.
    pub heartbeat: Option<Duration>,
    /// Half duplex: the pause before a slot is asked again.
    pub poll_interval: Duration,
    /// The only coupler to accept.
    pub serial_number: Option<String>,
    /// Close after the descriptors. With no SET CONFIGURATION, the coupler stays
    /// as it was, and so does any other host's session with it (§4.5.1).
    pub identify_only: bool,
}

impl Settings {
    pub fn new(medium: Medium, framing: Framing, duplex: Duplex) -> Self {
        Self {
            medium,
            framing,
            duplex,
            baud: DEFAULT_BAUD,
            can_reset: false,
            command_limit: COMMAND_LIMIT,
            heartbeat: Some(match duplex {
                Duplex::Lpcd => LPCD_HEARTBEAT,
                Duplex::Full | Duplex::Half => HEARTBEAT,
            }),
            poll_interval: POLL_INTERVAL,
            serial_number: None,
            identify_only: false,
        }
    }

    /// What the medium adds to every timeout: the "estimated network time" of §4.5.2.
    pub(super) fn latency(&self) -> Duration {
        Duration::from_millis(match self.medium {
            // A USB adapter holds input for up to 16 ms.
            Medium::Serial => 50,
            // Room for a retransmission.
            Medium::Tcp | Medium::Daemon => 500,
            // A long write and a long read take dozens of connection intervals.
            Medium::Ble => 3000,
        })
    }

    /// How long `bytes` occupy the serial line, at ten bits each.
    pub(super) fn wire_time(&self, bytes: usize) -> Duration {
        if self.medium != Medium::Serial && self.framing == Framing::Tcp {
            return Duration::ZERO;
        }
        Duration::from_micros(bytes as u64 * 10_000_000 / u64::from(self.baud.max(1)))
    }

    pub fn control_timeout(&self) -> Duration {
        self.latency()
            + match self.framing {
                Framing::Tcp => TCP_CONTROL_TIMEOUT,
                Framing::Binary | Framing::Ascii => SERIAL_CONTROL_TIMEOUT,
            }
    }

    /// No serial port may hold a stop up for 2 s, whatever its framing.
    pub(super) fn stop_timeout(&self) -> Duration {
        match self.medium {
            Medium::Serial => self.latency() + SERIAL_CONTROL_TIMEOUT,
            _ => self.control_timeout(),
        }
    }

    pub(super) fn bulk_timeout(&self) -> Duration {
        self.latency() + BULK_TIMEOUT
    }

    pub(super) fn retry_delay(&self) -> Duration {
        match self.medium {
            Medium::Serial => SERIAL_RETRY_DELAY,
            Medium::Tcp => TCP_RETRY_DELAY,
            Medium::Daemon => DAEMON_RETRY_DELAY,
            Medium::Ble => BLE_RETRY_DELAY,
        }
    }

    /// SET CONFIGURATION's option byte. A TCP coupler takes only zero (§6.4.a).
    pub(super) fn start_option(&self) -> u8 {
        match self.framing {
            Framing::Tcp => 0,
            Framing::Binary | Framing::Ascii => self.duplex as u8,
        }
    }
}
