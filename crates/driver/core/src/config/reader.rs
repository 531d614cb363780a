//! What follows from a reader's keys: its name in pcscd, its session's settings and the way to its
//! coupler. The rules about which keys contradict each other are here too.

use std::time::Duration;

use super::{Device, ReaderConfig};
use crate::link::{ModemLine, Opener, SerialOpener, SerialPort, TcpOpener};
use crate::proto::{Duplex, Framing, KeyRole, SPRINGCORE_BAUDS};
use crate::session::{Medium, Settings};
use crate::text::is_unprintable;
use crate::translate::ufr::{self, Timing, UfrConnector};
use crate::translate::{BleCoupler, Connector, Protocol};

const MAX_NAME_LEN: usize = 48;
/// pcscd cuts a longer name, perhaps inside a character.
const MAX_LABEL_LEN: usize = 121;

/// Checks a reader's name, which goes unquoted into reader.conf and into a socket's path. The error
/// tells the user what is allowed.
pub fn check_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if name.len() <= MAX_NAME_LEN
        && name.chars().all(allowed)
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
    {
        return Ok(());
    }
    Err(format!(
        "a name has up to {MAX_NAME_LEN} letters, digits, \"-\", \"_\" or \".\" and starts with a \
         letter or digit; other text belongs in label"
    ))
}

impl ReaderConfig {
    /// The label as reader.conf can carry it: on one line, with no double
    /// quote, and short enough. pcscd appends two numbers to it.
    pub fn pcsc_name(&self) -> String {
        let label = self.label.as_deref().unwrap_or_default();
        let name = label.replace(is_unprintable, " ").replace('"', "'");
        let name = name.trim();
        match name[..name.floor_char_boundary(MAX_LABEL_LEN)].trim_end() {
            "" => self.name.clone(),
            name => name.into(),
        }
    }

    /// Returns the settings for the session with the coupler, whichever process runs it.
    pub fn settings(&self) -> Settings {
        let medium = match (&self.device, self.framing) {
            (Device::Serial(_), Protocol::Ccid(_)) => Medium::SERIAL,
            (Device::Serial(_), Protocol::Ufr) => Medium::UFR_ON_SERIAL,
            (Device::Tcp { .. }, Protocol::Ccid(_)) => Medium::TCP,
            (Device::Tcp { .. }, Protocol::Ufr) => Medium::UFR_ON_TCP,
            (Device::Ble(_), _) => Medium::BLE,
        };
        let usual = Settings::new(medium, self.framing.session_framing(), self.duplex);
        Settings {
            baud: self.baud,
            fast_baud: self.fast_baud,
            reply_timeout: self.reply_timeout.filter(|_| !medium.runs_the_device),
            can_reset: self.reset_line.is_some() && !medium.runs_the_device,
            command_limit: self.command_timeout.unwrap_or(usual.command_limit),
            heartbeat: self
                .heartbeat
                .or(usual.heartbeat)
                .filter(|time| !time.is_zero()),
            poll_interval: self.poll_interval.unwrap_or(usual.poll_interval),
            serial_number: self.serial_number.clone(),
            key_file: self.key_file.clone(),
            key_role: self.key_role,
            escapes: self.escapes,
            ..usual
        }
    }

    pub fn serial_port(&self) -> Option<SerialPort> {
        let Device::Serial(path) = &self.device else {
            return None;
        };
        Some(SerialPort {
            path: path.clone(),
            baud: self.baud,
            fast_baud: self.fast_baud,
            reset_line: self.reset_line,
            rs485: self.rs485,
        })
    }

    pub fn ble_coupler(&self) -> Option<BleCoupler> {
        let Device::Ble(address) = self.device else {
            return None;
        };
        Some(BleCoupler {
            address,
            require_bond: self.require_bond,
            slots: self.slots,
        })
    }

    /// Returns the way to a serial or TCP coupler. It is `None` for Bluetooth, which only the program
    /// can reach.
    pub fn wired_connector(&self) -> Option<Connector> {
        let opener = match &self.device {
            Device::Serial(_) => Opener::Serial(SerialOpener::new(self.serial_port()?)),
            Device::Tcp { host, port } => Opener::Tcp(TcpOpener::new(host.clone(), *port)),
            Device::Ble(_) => return None,
        };
        Some(match self.ufr_timing() {
            Some(timing) => Connector::Ufr(UfrConnector::new(opener, timing, self.reset_line)),
            None => Connector::Direct(opener),
        })
    }

    pub(super) fn ufr_timing(&self) -> Option<Timing> {
        let usual = Timing::default();
        (self.framing == Protocol::Ufr).then(|| Timing {
            poll_interval: self.poll_interval.unwrap_or(usual.poll_interval),
            reply_timeout: self.reply_timeout.unwrap_or(usual.reply_timeout),
            probes: self.presence_probe,
        })
    }

    /// The first key that contradicts another, and the fix.
    pub fn conflict(&self) -> Option<(&'static str, &'static str)> {
        let serial = matches!(self.device, Device::Serial(_));
        let ble = matches!(self.device, Device::Ble(_));
        let reset_on_rts = self
            .reset_line
            .is_some_and(|reset| reset.line == ModemLine::Rts);
        let no_heartbeat = self.heartbeat == Some(Duration::ZERO) && self.duplex != Duplex::Half;
        // Each rule says whether it is broken, which key is to blame, and the fix.
        let ufr_rules = [
            (
                self.duplex != Duplex::Full,
                "duplex",
                "a uFR has no such modes; remove it",
            ),
            (
                self.slots.is_some_and(|slots| slots > 1),
                "slots",
                "a uFR has one slot; remove it",
            ),
            (
                self.rs485.is_some(),
                "rs485",
                "a uFR needs an adapter that switches by itself; remove it",
            ),
            (
                self.key_file.is_some(),
                "key_file",
                "a uFR's link cannot be sealed; remove it",
            ),
            (
                self.poll_interval
                    .is_some_and(|interval| interval < ufr::LEAST_POLL_INTERVAL),
                "poll_interval_ms",
                "a uFR allows 15 polls a second; use 67 or more",
            ),
        ];
        let own_rules: &[_] = match self.framing {
            Protocol::Ccid(_) => &[(
                !self.presence_probe,
                "presence_probe",
                "only a uFR is probed; remove it",
            )],
            Protocol::Ufr => &ufr_rules,
        };
        let slots = self.slots.or((self.framing == Protocol::Ufr).then_some(1));
        let is_beyond = |slot: &u8| slots.is_some_and(|slots| *slot >= slots);
        let rules = [
            (
                self.required_slots.iter().any(is_beyond),
                "required_slots",
                "it names a slot that the reader does not list; slots count from 0, up to one less than `slots`",
            ),
            (
                ble && !self.daemon,
                "device",
                "only the daemon speaks Bluetooth; add daemon = true",
            ),
            (
                ble && self.framing != Framing::Tcp,
                "framing",
                "Bluetooth has no framing; remove it",
            ),
            (
                ble && self.duplex == Duplex::Half,
                "duplex",
                "Bluetooth is full duplex; remove it",
            ),
            (
                !ble && !self.require_bond,
                "require_bond",
                "only Bluetooth has bonds; remove it",
            ),
            (
                !serial && self.reset_line.is_some(),
                "reset_line",
                "only a serial port has a reset_line; remove it",
            ),
            (
                !serial && self.rs485.is_some(),
                "rs485",
                "only a serial port has rs485; remove it",
            ),
            (
                !serial && self.fast_baud.is_some(),
                "fast_baud",
                "only a serial port can change its rate; remove it",
            ),
            (
                self.fast_baud.is_some() && self.framing != Framing::Binary,
                "fast_baud",
                "it is for SpringCore couplers, which have only the binary framing; remove it",
            ),
            (
                self.fast_baud
                    .is_some_and(|fast| fast < self.baud || !SPRINGCORE_BAUDS.contains(&self.baud)),
                "fast_baud",
                "baud must be the rate at which the coupler starts, which is 38400",
            ),
            (
                self.key_file.is_some() && self.framing == Framing::Ascii,
                "key_file",
                "the ASCII framing cannot be sealed; use the binary one",
            ),
            (
                self.key_file.is_none() && self.key_role != KeyRole::User,
                "key_role",
                "without key_file the link is not sealed; add that, or remove key_role",
            ),
            (
                self.rs485.is_some() && self.duplex != Duplex::Half,
                "rs485",
                "RS-485 is half duplex; set duplex = \"half\"",
            ),
            (
                self.rs485.is_some() && reset_on_rts,
                "reset_line",
                "rs485 needs RTS; wire /RESET to DTR",
            ),
            (
                no_heartbeat && !ble && self.framing == Framing::Tcp,
                "heartbeat_s",
                "a TCP coupler hangs up after 120 s of silence; use 1 to 110",
            ),
        ];
        let mut all = own_rules.iter().chain(&rules);
        let (_, key, fix) = all.find(|(broken, ..)| *broken)?;
        Some((key, fix))
    }
}
