//! A session's configuration, what it finds out about its link, and the timeouts that follow from
//! the two. The session's other time limits are here too, each with its source.

use std::path::PathBuf;
use std::time::Duration;

use super::Medium;
use super::request::Sender;
use crate::proto::{
    Duplex, Escapes, Framing, Generation, KeyRole, ManualSlots, Op, in_usual_class,
    is_about_the_link,
};

/// §2.6.2, §3.6.2: a serial coupler starts to answer a control command within this.
const SERIAL_CONTROL_TIMEOUT: Duration = Duration::from_millis(500);
/// §4.5.2: a TCP coupler starts to answer a control command within this.
const TCP_CONTROL_TIMEOUT: Duration = Duration::from_secs(1);
/// §2.6.2, §3.6.2: the reply to a bulk command starts within this. A time extension renews it.
const BULK_TIMEOUT: Duration = Duration::from_millis(1500);
/// SpringCore may extend only every 2 s, or not at all. The vendor's TCP driver waits this long.
const SPRINGCORE_TIMEOUT: Duration = Duration::from_secs(3);
/// §2.6.2: a frame may take this long from its start byte to its checksum.
pub const FRAME_TIMEOUT: Duration = Duration::from_secs(1);
/// §2.6.3 asks for at least 2 ms; USB adapters move modem lines coarsely.
pub const RESET_PULSE: Duration = Duration::from_millis(10);
/// §2.6.3: the host waits this long between the start-up string and its first command.
pub const RESET_SETTLE: Duration = Duration::from_millis(50);
/// With the reply timeout, this finds a silent peer within 10 s.
pub const HEARTBEAT: Duration = Duration::from_secs(5);
/// With low-power card detection, the heartbeat is rare enough to let the coupler sleep, yet
/// inside the idle limit of §4.5.1.
pub const LPCD_HEARTBEAT: Duration = Duration::from_secs(60);
/// The vendor's library gives up after 120 time extensions of a second each.
pub const COMMAND_LIMIT: Duration = Duration::from_secs(120);
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// Polls hold back this long after a command, since another usually follows.
pub const POLL_HOLD_OFF: Duration = Duration::from_millis(5);
/// In half duplex, a slot that commands to others have crowded out for this
/// long is polled between two of them.
pub const POLL_OVERDUE: Duration = Duration::from_millis(250);
/// A slot whose check is this late goes ahead of any command.
pub const CHECK_OVERDUE: Duration = Duration::from_secs(1);
/// The pause before each retry of a power-on. A card at the edge of the field may miss one, and
/// a busy coupler may refuse one.
pub const POWER_ON_PAUSES: [Duration; 3] = [
    Duration::from_millis(10),
    Duration::from_millis(50),
    Duration::from_millis(200),
];
/// How long a caller waits for its reply once the card has left. pcscd tells no
/// one of the removal until that call has returned.
pub const REMOVAL_GRACE: Duration = Duration::from_millis(1500);
/// How long the coupler may keep a command for a card that has left. With the
/// recovery, the next card is seen within 10 s.
pub const REMOVAL_LIMIT: Duration = Duration::from_secs(4);
/// A guess: how long a coupler takes to change its rate after saying that it will.
pub const BAUD_SETTLE: Duration = Duration::from_millis(20);
/// How long closing waits for cards to power down before it stops the coupler.
pub const CLOSE_LIMIT: Duration = Duration::from_secs(1);
/// The rate that a serial coupler starts at (§2.2).
pub const DEFAULT_BAUD: u32 = 38_400;

/// What a session finds out about the coupler on the link that it has open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkInfo {
    pub generation: Option<Generation>,
    /// The class of the coupler's own APDUs, once its register has been read.
    pub own_class: Option<u8>,
    pub manual_slots: ManualSlots,
    /// The rate that the line is at.
    pub baud: u32,
}

impl LinkInfo {
    pub fn new(baud: u32) -> Self {
        Self {
            generation: None,
            own_class: None,
            manual_slots: ManualSlots::default(),
            baud,
        }
    }
}

/// What was configured. A session never writes to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub medium: Medium,
    pub framing: Framing,
    pub duplex: Duplex,
    /// The speed of the serial line, here or behind a device server.
    pub baud: u32,
    /// The rate to switch a SpringCore coupler up to.
    pub fast_baud: Option<u32>,
    /// Whether the host can pull the coupler's /RESET pin (§2.6.3).
    pub can_reset: bool,
    /// How soon a reply or a time extension must begin. `None` goes by the generation.
    pub reply_timeout: Option<Duration>,
    /// The most that one command may take, time extensions included.
    pub command_limit: Duration,
    /// How often the link and each slot are checked. Half duplex polls instead.
    pub heartbeat: Option<Duration>,
    /// The pause before a slot is asked again in half duplex.
    pub poll_interval: Duration,
    /// The only coupler to accept.
    pub serial_number: Option<String>,
    /// With a key, no bulk command but the authentication goes out in the clear. The layer that
    /// runs the session reads the file for each attempt: see `Session::provide_key`.
    pub key_file: Option<PathBuf>,
    pub key_role: KeyRole,
    pub escapes: Escapes,
    /// Whether to close after reading the descriptors. With no SET CONFIGURATION, the coupler stays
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
            fast_baud: None,
            can_reset: false,
            reply_timeout: None,
            command_limit: COMMAND_LIMIT,
            heartbeat: Some(match duplex {
                Duplex::Lpcd => LPCD_HEARTBEAT,
                Duplex::Full | Duplex::Half => HEARTBEAT,
            }),
            poll_interval: POLL_INTERVAL,
            serial_number: None,
            key_file: None,
            key_role: KeyRole::User,
            // Behind the daemon's socket, the daemon does the filtering.
            escapes: if medium.via_daemon {
                Escapes::All
            } else {
                Escapes::default()
            },
            identify_only: false,
        }
    }

    /// Whether a notification's tamper byte means anything.
    pub fn carries_tamper(&self) -> bool {
        self.framing != Framing::Ascii && !self.medium.is_translated
    }

    pub fn is_sealed(&self) -> bool {
        self.key_file.is_some()
    }

    /// Whether this command may go out. On a sealed link nobody may authenticate, since that would
    /// end the session's own authentication.
    pub(super) fn allows(
        &self,
        sender: Sender,
        link_info: LinkInfo,
        op: Op,
        command: &[u8],
    ) -> bool {
        let command = &in_usual_class(command, link_info.own_class);
        let passes_filter = sender == Sender::Administrator
            || self.escapes.allows(op, command, link_info.generation);
        passes_filter && !(self.is_sealed() && is_about_the_link(op, command))
    }

    /// How long `bytes` occupy the serial line, at ten bits each.
    pub(super) fn wire_time(&self, link_info: LinkInfo, bytes: usize) -> Duration {
        if !self.medium.is_port && self.framing == Framing::Tcp {
            return Duration::ZERO;
        }
        Duration::from_micros(bytes as u64 * 10_000_000 / u64::from(link_info.baud.max(1)))
    }

    /// The time that a coupler gets in place of the specification's, if any.
    fn own_timeout(&self, link_info: LinkInfo) -> Option<Duration> {
        let is_springcore =
            link_info.generation == Some(Generation::SpringCore) && !self.medium.via_daemon;
        self.reply_timeout
            .or(is_springcore.then_some(SPRINGCORE_TIMEOUT))
    }

    fn specified_control_timeout(&self) -> Duration {
        match self.framing {
            Framing::Tcp => TCP_CONTROL_TIMEOUT,
            Framing::Binary | Framing::Ascii => SERIAL_CONTROL_TIMEOUT,
        }
    }

    pub fn control_timeout(&self, link_info: LinkInfo) -> Duration {
        let own = self.own_timeout(link_info).unwrap_or_default();
        self.medium.latency + self.specified_control_timeout().max(own)
    }

    /// The wait for the answer to a stop. On a serial port it is short whatever the framing, so
    /// that a stop is never held up for 2 s.
    pub(super) fn stop_timeout(&self) -> Duration {
        let timeout = if self.medium.is_port {
            SERIAL_CONTROL_TIMEOUT
        } else {
            self.specified_control_timeout()
        };
        self.medium.latency + timeout
    }

    pub fn bulk_timeout(&self, link_info: LinkInfo) -> Duration {
        self.medium.latency + self.own_timeout(link_info).unwrap_or(BULK_TIMEOUT)
    }

    /// How old a slot's status may get before it is asked again.
    pub(super) fn slot_check_period(&self) -> Option<Duration> {
        match self.duplex {
            Duplex::Half => Some(self.poll_interval),
            Duplex::Full if self.medium.loses_notifications => self.heartbeat,
            Duplex::Full | Duplex::Lpcd => None,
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
