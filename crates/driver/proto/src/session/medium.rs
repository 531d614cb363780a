//! Describes each kind of link by its properties. Other code asks for a property and not for the
//! kind, so a new kind of link needs only one more constant here.

use std::time::Duration;

/// How long a host waits after a fault on a serial line (§2.6.2, §3.6.2).
pub const SERIAL_RETRY_DELAY: Duration = Duration::from_secs(2);

/// What carries the bytes. It decides how to recover; the framing does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Medium {
    /// The time that is added to every timeout: the "estimated network time" of §4.5.2.
    pub latency: Duration,
    /// The pause between a fault and the next attempt.
    pub retry_delay: Duration,
    /// The session writes to a serial port itself.
    pub is_port: bool,
    /// This host sets the rate of the line.
    pub has_rate: bool,
    /// A serial device server may be in between, and may have been set to Telnet by mistake.
    pub may_speak_telnet: bool,
    /// A slot's notification can be lost or switched off.
    pub loses_notifications: bool,
    /// The link ends at the daemon, whose own session has the coupler. That session applies
    /// `escapes`, retries a power-on, and sends time extensions while the coupler is silent.
    pub via_daemon: bool,
    /// A translator plays the coupler. It makes up the descriptors, the answer to the start and
    /// some time extensions.
    pub is_translated: bool,
    /// On a sealed link, the translator sends empty replies of its own in the clear. It lets no
    /// clear reply from the coupler through.
    pub answers_in_clear: bool,
    /// The translator polls the slot, times each reply and moves the reset line.
    pub runs_the_device: bool,
}

impl Medium {
    pub const TCP: Self = Self {
        // This leaves room for a retransmission.
        latency: Duration::from_millis(500),
        // This is the delay of §4.5.3.
        retry_delay: Duration::from_secs(5),
        may_speak_telnet: true,
        ..Self::PLAIN
    };

    pub const SERIAL: Self = Self {
        // A USB adapter holds input for up to 16 ms.
        latency: Duration::from_millis(50),
        is_port: true,
        has_rate: true,
        ..Self::PLAIN
    };

    /// The daemon's Unix socket.
    pub const DAEMON: Self = Self {
        // This lets the driver rejoin a restarted daemon well within a second.
        retry_delay: Duration::from_millis(200),
        loses_notifications: false,
        via_daemon: true,
        ..Self::PLAIN
    };

    pub const BLE: Self = Self {
        // A long write and a long read take dozens of connection intervals.
        latency: Duration::from_secs(3),
        // Chapter 5 sets none; this keeps an absent coupler from busying BlueZ.
        retry_delay: Duration::from_secs(2),
        is_translated: true,
        answers_in_clear: true,
        ..Self::PLAIN
    };

    pub const UFR_ON_TCP: Self = Self {
        // The next link begins with over a second of silence.
        retry_delay: Duration::from_secs(1),
        is_translated: true,
        runs_the_device: true,
        ..Self::PLAIN
    };

    pub const UFR_ON_SERIAL: Self = Self {
        has_rate: true,
        ..Self::UFR_ON_TCP
    };

    /// The values that a kind of link has unless it says otherwise.
    const PLAIN: Self = Self {
        latency: Duration::from_millis(500),
        retry_delay: SERIAL_RETRY_DELAY,
        is_port: false,
        has_rate: false,
        may_speak_telnet: false,
        loses_notifications: true,
        via_daemon: false,
        is_translated: false,
        answers_in_clear: false,
        runs_the_device: false,
    };
}
