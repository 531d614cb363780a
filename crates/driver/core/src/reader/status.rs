//! A reader's [`Status`], as `ccid-bridge status` shows it, and the recorder that keeps it.
//!
//! The recorder sees each request and each event of the session. It counts them, and writes the
//! log's lines about them, so that the log and the status tell the same story.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::{debug, error, info, warn};

use super::history::History;
use super::weakness::Weakness;
use crate::cause::{Cause, Trouble};
use crate::logging::APDU;
use crate::proto::{Blinding, Identity, ManualSlots, Op, SlotError, holds_a_key};
use crate::session::{Event, Fault, Request, RequestError, Settings};
use crate::text::{printable, spaced_hex};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LinkState {
    /// The first attempt has not ended yet.
    #[default]
    Connecting,
    Up,
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SlotState {
    Empty,
    Present,
    Powered,
}

/// A snapshot of one reader. Times are seconds since 1970, and counts run from the reader's start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub link: LinkState,
    /// When the link entered that state.
    pub since: u64,
    /// The last error is kept after the link is back.
    pub last_error: Option<Trouble>,
    pub last_error_at: Option<u64>,
    /// The coupler that answered last.
    pub identity: Option<Arc<Identity>>,
    /// This is empty while the link is down.
    pub slots: Vec<SlotState>,
    /// For each slot, whether its card answered when it was last tried.
    pub answers: Vec<Option<bool>>,
    /// When a card last arrived in a slot that is not required.
    pub last_tap_at: Option<u64>,
    /// The tamper switches, as the present link last told them. No command asks for them.
    pub tamper: Option<u8>,
    /// The link's owner has this once it has read its file.
    pub history: Option<History>,
    /// APDUs that applications asked to send.
    pub apdus: u64,
    /// Requests that failed, and times that the link was lost.
    pub errors: u64,
    pub reconnections: u64,
    /// The rate of a serial link that is up.
    pub baud: Option<u32>,
    /// Whether the reader has a key, and so is sealed whenever it is up.
    pub sealed: bool,
    /// Whether the link is down because of that key.
    pub key_trouble: bool,
    pub manual_slots: ManualSlots,
    /// The slots that a command has kept from seeing cards, each with how.
    pub blinded: Vec<(u8, Blinding)>,
    /// In percent, for a coupler that has a battery.
    pub battery: Option<u8>,
    /// Whether the coupler is connected but saving power, and so sees no card.
    pub asleep: bool,
    /// Whether this is only about the driver's link to the daemon.
    pub via_daemon: bool,
    /// How many slots pcscd lists. Only the driver sets this.
    pub listed_slots: Option<u8>,
    /// What the host keeps the driver from guaranteeing. Only the driver sets this.
    pub weakness: Option<Weakness>,
    /// Whether a pcscd is using the reader. Only the daemon sets this.
    pub client_attached: Option<bool>,
}

/// Returns a command as the log may show it.
fn loggable(op: Op, command: &[u8]) -> String {
    if holds_a_key(op, command) {
        "(it holds one of the coupler's keys)".into()
    } else {
        spaced_hex(command)
    }
}

pub(super) fn unix_time() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |time| time.as_secs())
}

/// Keeps one reader's status up to date, and logs what happens to the reader.
#[derive(Debug)]
pub struct StatusRecorder {
    name: String,
    status: Status,
    /// The cause that was logged last, for as long as the link is down.
    outage: Option<Trouble>,
    /// Whether a failure to move the reset line has been logged, which is done only once.
    reset_failed: bool,
    /// The tamper switches, as any link last told them.
    last_tamper: u8,
    history: watch::Sender<Option<History>>,
    /// Until then an attempt may fail only because `doctor` has the device.
    probed_until: Option<Instant>,
}

impl StatusRecorder {
    pub fn new(name: &str, settings: &Settings) -> Self {
        Self {
            name: printable(name),
            status: Status {
                since: unix_time(),
                sealed: settings.is_sealed(),
                via_daemon: settings.medium.via_daemon,
                ..Status::default()
            },
            outage: None,
            reset_failed: false,
            last_tamper: 0,
            history: watch::Sender::new(None),
            probed_until: None,
        }
    }

    pub fn status(&self, slots: Vec<SlotState>) -> Status {
        Status {
            slots,
            history: *self.history.borrow(),
            ..self.status.clone()
        }
    }

    /// Goes on from what an earlier owner knew. The result shows each change.
    pub fn continue_history(&mut self, history: History) -> watch::Receiver<Option<History>> {
        self.last_tamper = history.tamper;
        self.history.send_replace(Some(history));
        self.history.subscribe()
    }

    fn add_to_history(&self, change: impl FnOnce(&mut History)) {
        self.history.send_modify(|history| {
            if let Some(history) = history {
                change(history);
            }
        });
    }

    pub fn expect_probe(&mut self, time: Duration) {
        self.probed_until = Some(Instant::now() + time);
    }

    pub fn record_tap(&mut self) {
        self.status.last_tap_at = Some(unix_time());
    }

    pub fn record_request(&mut self, request: &Request) {
        let name = &self.name;
        match request {
            Request::Transmit(_, apdu) => {
                self.status.apdus += 1;
                info!(target: APDU, reader = name, "APDU {}", loggable(Op::XfrBlock, apdu));
            }
            Request::Escape { data, .. } => {
                info!(target: APDU, reader = name, "escape {}", loggable(Op::Escape, data))
            }
            Request::Commission { op, data, .. } => {
                info!(target: APDU, reader = name, "commissioning {}", loggable(*op, data))
            }
            Request::Uid(_) => debug!(reader = name, "UID"),
            Request::PowerOn(_) => debug!(reader = name, "power on"),
            Request::PowerOff(_) => debug!(reader = name, "power off"),
        }
    }

    /// Records an event of the session. If it ends a request for a card, `slot` is that card's.
    pub fn record_event(&mut self, event: &Event, slot: Option<u8>) {
        let name = &self.name;
        match event {
            Event::Up(identity) => self.came_up(identity),
            Event::Down(fault) => self.went_down(fault),
            Event::Tamper(tamper) => self.heard_tamper(*tamper),
            Event::Done(_, Ok(data)) => {
                info!(target: APDU, reader = name, "reply {}", spaced_hex(data))
            }
            Event::Done(_, Err(error)) => self.request_failed(error, slot),
            _ => {}
        }
    }

    fn request_failed(&mut self, error: &RequestError, slot: Option<u8>) {
        let name = &self.name;
        self.status.errors += 1;
        let cause = match error {
            RequestError::Length { .. }
            | RequestError::Failed(Some(SlotError::TOO_LONG))
            | RequestError::Forbidden => Cause::CommandRefused,
            RequestError::BadAtr(_) | RequestError::Failed(_) => Cause::CardError,
            // A card leaving is routine, and an outage has its own line.
            _ => return debug!(reader = name, "{error}"),
        };
        let text = match slot {
            Some(slot) => format!("slot {slot}: {error}"),
            None => error.to_string(),
        };
        match (cause, error) {
            (Cause::CardError, RequestError::Failed(_)) => info!(reader = name, "{text}"),
            _ => warn!(reader = name, "{text}"),
        }
        self.note_error(Trouble::new(cause, text));
    }

    pub fn reset_failed(&mut self, error: &io::Error) {
        if !self.reset_failed {
            self.reset_failed = true;
            warn!(
                reader = self.name,
                "cannot move reset_line ({error}); recovery will take 2 s"
            );
        }
    }

    pub fn stayed_slow(&self, fast_baud: u32) {
        warn!(
            reader = self.name,
            "fast_baud = {fast_baud} is not in force; it takes a SpringCore coupler and a line that works at that rate"
        );
    }

    fn heard_tamper(&mut self, tamper: u8) {
        // The daemon has to fill that byte in whether it knows it or not.
        self.status.tamper = (!self.status.via_daemon).then_some(tamper);
        self.add_to_history(|history| history.hear_tamper(tamper, unix_time()));
        let before = std::mem::replace(&mut self.last_tamper, tamper);
        if before != tamper {
            warn!(
                reader = self.name,
                "tamper state changed from {before:02X} to {tamper:02X}"
            );
        }
    }

    fn came_up(&mut self, identity: &Arc<Identity>) {
        let name = &self.name;
        let now = unix_time();
        if self.outage.take().is_some() {
            // This is as loud as the outage's first line, so that no log has one without the other.
            warn!(
                reader = name,
                "link up after {} s: {identity}",
                now.saturating_sub(self.status.since)
            );
        } else {
            info!(reader = name, "link up: {identity}");
        }
        if let Some(before) = self.status.identity.replace(identity.clone()) {
            self.status.reconnections += 1;
            if before != *identity {
                warn!(
                    reader = name,
                    "this is a different coupler; before it was {before}"
                );
            }
        }
        self.status.link = LinkState::Up;
        self.status.since = now;
        self.status.key_trouble = false;
        self.add_to_history(|history| history.has_answered = true);
    }

    fn went_down(&mut self, fault: &Fault) {
        let is_probed = self.probed_until.is_some_and(|end| Instant::now() < end);
        if is_probed && self.outage.is_some() && !fault.is_about_the_key() {
            return debug!(reader = self.name, "still down, during a probe: {fault}");
        }
        let cause = match (self.status.via_daemon, fault) {
            (true, Fault::NoAnswer) => Trouble::new(
                Cause::NoAnswer,
                "the daemon does not answer, or has no link to the coupler",
            ),
            (true, Fault::WillNotStart) => {
                Trouble::new(Cause::InUse, "the daemon serves another pcscd")
            }
            _ => fault.trouble(),
        };
        self.status.key_trouble = fault.is_about_the_key();
        self.status.tamper = None;
        let name = &self.name;
        if let Some(before) = self.outage.replace(cause.clone()) {
            if before == cause {
                debug!(reader = name, "still down: {cause}");
            } else {
                warn!(reader = name, "still down: {cause}");
            }
        } else {
            error!(reader = name, "link down: {cause}");
            self.status.errors += 1;
            self.status.link = LinkState::Down;
            self.status.since = unix_time();
        }
        self.note_error(cause);
    }

    fn note_error(&mut self, trouble: Trouble) {
        self.status.last_error = Some(trouble);
        self.status.last_error_at = Some(unix_time());
    }
}
