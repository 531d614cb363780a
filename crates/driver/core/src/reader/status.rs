//! Keeps a reader's history, for the log and for `ccid-bridge status`.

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

/// Times are seconds since 1970; counts run from the reader's start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub link: LinkState,
    pub since: u64,
    /// It is kept after the link is back.
    pub last_error: Option<Trouble>,
    pub last_error_at: Option<u64>,
    /// The coupler that answered last.
    pub identity: Option<Arc<Identity>>,
    /// Empty while the link is down.
    pub slots: Vec<SlotState>,
    /// For each slot, whether its card answered when it was last tried.
    pub answers: Vec<Option<bool>>,
    /// When a card last arrived in a slot that is not required.
    pub last_tap_at: Option<u64>,
    /// The switches, as the present link last told them. No command asks for them.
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
    /// From the driver: whether this is only about its link to the daemon.
    pub via_daemon: bool,
    /// From the driver: how many slots pcscd lists.
    pub listed_slots: Option<u8>,
    /// From the driver: what its host keeps it from guaranteeing.
    pub weakness: Option<Weakness>,
    /// From the daemon: whether a pcscd is using the reader.
    pub client_attached: Option<bool>,
}

fn shown(op: Op, command: &[u8]) -> String {
    match holds_a_key(op, command) {
        true => "(it holds one of the coupler's keys)".into(),
        false => spaced_hex(command),
    }
}

pub(super) fn unix_time() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |time| time.as_secs())
}

#[derive(Debug)]
pub struct Journal {
    name: String,
    status: Status,
    /// While the link is down: the cause that was logged last.
    outage: Option<Trouble>,
    reset_failed: bool,
    /// The switches, as any link last told them.
    last_tamper: u8,
    history: watch::Sender<Option<History>>,
    /// Until then an attempt may fail only because `doctor` has the device.
    probed_until: Option<Instant>,
}

impl Journal {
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

    pub fn tapped(&mut self) {
        self.status.last_tap_at = Some(unix_time());
    }

    pub fn submitted(&mut self, request: &Request) {
        let name = &self.name;
        match request {
            Request::Transmit(_, apdu) => {
                self.status.apdus += 1;
                info!(target: APDU, reader = name, "APDU {}", shown(Op::XfrBlock, apdu));
            }
            Request::Escape { data, .. } => {
                info!(target: APDU, reader = name, "escape {}", shown(Op::Escape, data))
            }
            Request::Commission { op, data, .. } => {
                info!(target: APDU, reader = name, "commissioning {}", shown(*op, data))
            }
            Request::Uid(_) => debug!(reader = name, "UID"),
            Request::PowerOn(_) => debug!(reader = name, "power on"),
            Request::PowerOff(_) => debug!(reader = name, "power off"),
        }
    }

    /// `slot` is that of the card whose request the event ends, if any.
    pub fn record(&mut self, event: &Event, slot: Option<u8>) {
        let name = &self.name;
        match event {
            Event::Up(identity) => self.came_up(identity),
            Event::Down(fault) => self.went_down(fault),
            Event::Tamper(tamper) => self.heard_tamper(*tamper),
            Event::Done(_, Ok(data)) => {
                info!(target: APDU, reader = name, "reply {}", spaced_hex(data))
            }
            Event::Done(_, Err(error)) => {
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
            _ => {}
        }
    }

    pub fn reset_failed(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.reset_failed, true) {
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
        let (name, now) = (&self.name, unix_time());
        if self.outage.take().is_some() {
            // As loud as the outage's first line, so that no log has one without the other.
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
        (self.status.link, self.status.since) = (LinkState::Up, now);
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
            match before == cause {
                true => debug!(reader = name, "still down: {cause}"),
                false => warn!(reader = name, "still down: {cause}"),
            }
        } else {
            error!(reader = name, "link down: {cause}");
            self.status.errors += 1;
            (self.status.link, self.status.since) = (LinkState::Down, unix_time());
        }
        self.note_error(cause);
    }

    fn note_error(&mut self, trouble: Trouble) {
        self.status.last_error = Some(trouble);
        self.status.last_error_at = Some(unix_time());
    }
}
