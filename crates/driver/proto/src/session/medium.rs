//! What each kind of link can do. Other code asks these fields, and not which kind it has.

use std::time::Duration;

/// §2.6.2, §3.6.2.
pub const SERIAL_RETRY_DELAY: Duration = Duration::from_secs(2);

/// What carries the bytes. It decides how to recover; the framing does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Medium {
    /// What it adds to every timeout: the "estimated network time" of §4.5.2.
    pub latency: Duration,
    pub retry_delay: Duration,
    /// The session writes to a serial port itself.
    pub is_port: bool,
    /// This host sets the rate of the line.
    pub has_rate: bool,
    /// A device server may be in between.
    pub may_speak_telnet: bool,
    /// A slot's notification can be lost or switched off.
    pub loses_notifications: bool,
    /// It ends at another session, which has the coupler. That one applies `escapes`,
    /// tries a power-on again, and sends time extensions while the coupler is silent.
    pub via_daemon: bool,
    /// The descriptors, the start and some time extensions are a translator's.
    pub is_translated: bool,
    /// On a sealed link, the translator sends empty replies of its own in the clear, and passes no other.
    pub answers_in_clear: bool,
    /// The translator polls the slot, times each reply and moves the reset line.
    pub runs_the_device: bool,
}

impl Medium {
    pub const TCP: Self = Self {
        // Room for a retransmission.
        latency: Duration::from_millis(500),
        // §4.5.3.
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
        // Lets the driver rejoin a restarted daemon well within a second.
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
