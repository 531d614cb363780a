//! The keys of a `[reader.NAME]` table. The table below is the only list of them, so that a new key
//! cannot be forgotten in one place. A macro makes two things of it: `ReaderConfig` with its
//! defaults, and `KEYS`, which reading, comparing and reloading go by.
//!
//! Each row gives a key's name, its field, its default, and the other parts of a [`ReaderKey`].

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use toml::de::DeValue;

use super::Device;
use super::value::{choice, milliseconds, nearest, number, seconds, suggest, switch, text};
use crate::link::{ModemLine, ResetLine, Rs485};
use crate::proto::{Duplex, Escapes, Framing, KeyRole, SPRINGCORE_BAUDS};
use crate::session::DEFAULT_BAUD;
use crate::translate::Protocol;

/// What has to start again before a new value is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Interrupts {
    /// The value takes effect while the link stays up.
    Nothing,
    /// A uFR's translator has the value, and lasts as long as the link.
    UfrLink,
    /// The link must be opened anew.
    Link,
    /// pcscd asks for the value only when it starts.
    Pcscd,
    /// A Bluetooth link has the value too, since such a coupler may not tell it.
    PcscdAndBluetoothLink,
}

/// Which processes act on a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum UsedBy {
    LinkOwner,
    /// The driver needs the value even when the daemon owns the link.
    LinkOwnerAndDriver,
}

/// How one key is read and compared, and what a change of it interrupts.
#[derive(Debug)]
pub struct ReaderKey {
    pub name: &'static str,
    /// Stores a value from the file. The error tells the user what to write instead.
    pub(super) read: fn(&mut ReaderConfig, &DeValue<'_>) -> Result<(), String>,
    /// Gives the value as a file would spell it, or null where the coupler decides or there is none.
    pub(super) in_force: fn(&ReaderConfig) -> Value,
    interrupts: Interrupts,
    used_by: UsedBy,
}

macro_rules! reader_keys {
    (
        defaults depend on $device:ident;
        $(
            $(#[$doc:meta])*
            $name:literal => $field:ident: $type:ty {
                default: $default:expr,
                read: $read:expr,
                in_force: $in_force:expr,
                interrupts: $interrupts:ident,
                used_by: $used_by:ident,
            }
        )+
    ) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct ReaderConfig {
            pub name: String,
            $($(#[$doc])* pub $field: $type,)+
        }

        impl ReaderConfig {
            /// A reader with every default.
            pub fn new(name: &str, $device: Device) -> Self {
                Self { name: name.into(), $($field: $default,)+ }
            }
        }

        pub(super) const KEYS: &[ReaderKey] = &[$(ReaderKey {
            name: $name,
            read: |reader, value| {
                let read: fn(&DeValue<'_>) -> Result<$type, String> = $read;
                reader.$field = read(value)?;
                Ok(())
            },
            in_force: $in_force,
            interrupts: Interrupts::$interrupts,
            used_by: UsedBy::$used_by,
        },)+];
    };
}

reader_keys! {
    defaults depend on device;

    "device" => device: Device {
        default: device.clone(),
        read: |value| text(value)?.parse(),
        in_force: |reader| json!(reader.device.to_string()),
        interrupts: Link,
        used_by: LinkOwnerAndDriver,
    }
    "label" => label: Option<String> {
        default: None,
        read: |value| Ok(Some(text(value)?.into())),
        in_force: |reader| json!(reader.pcsc_name()),
        interrupts: Pcscd,
        used_by: LinkOwner,
    }
    /// A reader that is not enabled is listed but has no link.
    "enabled" => enabled: bool {
        default: true,
        read: switch,
        in_force: |reader| json!(reader.enabled),
        interrupts: Link,
        used_by: LinkOwnerAndDriver,
    }
    /// A table that names a framing and no rate gets that framing's usual rate.
    "baud" => baud: u32 {
        default: DEFAULT_BAUD,
        read: |value| number(value, 1200..=4_000_000),
        in_force: |reader| json!(reader.baud),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "fast_baud" => fast_baud: Option<u32> {
        default: None,
        read: |value| fast_baud(value).map(Some),
        in_force: |reader| json!(reader.fast_baud),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "framing" => framing: Protocol {
        default: usual_framing(&device),
        read: |value| choice(value, Protocol::ALL.map(|framing| (framing.name(), framing))),
        in_force: |reader| json!(reader.framing.name()),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "duplex" => duplex: Duplex {
        default: Duplex::Full,
        read: |value| choice(value, Duplex::ALL.map(|duplex| (duplex.name(), duplex))),
        in_force: |reader| json!(reader.duplex.name()),
        interrupts: Link,
        used_by: LinkOwner,
    }
    /// How many slots pcscd lists; the coupler's own count if `None`.
    "slots" => slots: Option<u8> {
        default: None,
        read: |value| number(value, 1..=16).map(Some),
        in_force: |reader| json!(reader.slots),
        interrupts: PcscdAndBluetoothLink,
        used_by: LinkOwner,
    }
    /// The reader is ready only while each of these holds a card that answers.
    "required_slots" => required_slots: Vec<u8> {
        default: Vec::new(),
        read: required_slots,
        in_force: |reader| json!(reader.required_slots),
        interrupts: Nothing,
        used_by: LinkOwner,
    }
    "daemon" => daemon: bool {
        default: false,
        read: switch,
        in_force: |reader| json!(reader.daemon),
        interrupts: Link,
        used_by: LinkOwnerAndDriver,
    }
    "reset_line" => reset_line: Option<ResetLine> {
        default: None,
        read: |value| choice(value, RESET_LINES),
        in_force: |reader| json!(reset_line_name(reader.reset_line)),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "rs485" => rs485: Option<Rs485> {
        default: None,
        read: rs485,
        in_force: |reader| match reader.rs485 {
            Some(Rs485::RtsAfterSend) => json!("inverted"),
            other => json!(other.is_some()),
        },
        interrupts: Link,
        used_by: LinkOwner,
    }
    "serial_number" => serial_number: Option<String> {
        default: None,
        read: |value| Ok(Some(text(value)?.into())),
        in_force: |reader| json!(reader.serial_number),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "reply_timeout_ms" => reply_timeout: Option<Duration> {
        default: None,
        read: |value| milliseconds(value, 200..=30_000).map(Some),
        in_force: |reader| {
            let of_ufr = reader.ufr_timing().map(|timing| timing.reply_timeout);
            json!(of_ufr.or(reader.reply_timeout).map(|time| time.as_millis()))
        },
        interrupts: UfrLink,
        used_by: LinkOwner,
    }
    "command_timeout_s" => command_timeout: Option<Duration> {
        default: None,
        read: |value| seconds(value, 2..=3600).map(Some),
        in_force: |reader| json!(reader.settings().command_limit.as_secs()),
        interrupts: Nothing,
        used_by: LinkOwnerAndDriver,
    }
    /// Zero switches heartbeats off. Over 110 s would run into the idle limit of §4.5.1.
    "heartbeat_s" => heartbeat: Option<Duration> {
        default: None,
        read: |value| seconds(value, 0..=110).map(Some),
        in_force: |reader| json!(reader.settings().heartbeat.unwrap_or_default().as_secs()),
        interrupts: Nothing,
        used_by: LinkOwner,
    }
    "poll_interval_ms" => poll_interval: Option<Duration> {
        default: None,
        read: |value| milliseconds(value, 1..=5000).map(Some),
        in_force: |reader| {
            let of_ufr = reader.ufr_timing().map(|timing| timing.poll_interval);
            json!(of_ufr.unwrap_or(reader.settings().poll_interval).as_millis())
        },
        interrupts: UfrLink,
        used_by: LinkOwner,
    }
    "presence_probe" => presence_probe: bool {
        default: true,
        read: switch,
        in_force: |reader| json!(reader.presence_probe),
        interrupts: Link,
        used_by: LinkOwner,
    }
    /// Whether a Bluetooth coupler of chapter 5 is used only with a bond.
    "require_bond" => require_bond: bool {
        default: true,
        read: switch,
        in_force: |reader| json!(reader.require_bond),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "key_file" => key_file: Option<PathBuf> {
        default: None,
        read: |value| key_file(value).map(Some),
        in_force: |reader| json!(reader.key_file.as_ref().map(|path| path.to_string_lossy())),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "key_role" => key_role: KeyRole {
        default: KeyRole::User,
        read: |value| choice(value, KeyRole::ALL.map(|role| (role.name(), role))),
        in_force: |reader| json!(reader.key_role.name()),
        interrupts: Link,
        used_by: LinkOwner,
    }
    "escapes" => escapes: Escapes {
        default: Escapes::default(),
        read: |value| choice(value, Escapes::ALL.map(|escapes| (escapes.name(), escapes))),
        in_force: |reader| json!(reader.escapes.name()),
        interrupts: Nothing,
        used_by: LinkOwner,
    }
}

impl ReaderKey {
    /// Finds a key by its name. The error suggests what the user may have meant.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        Self::find(name).ok_or_else(|| suggest(name, &Self::names()))
    }

    /// The name of the key that an unknown one is probably meant to be.
    pub fn nearest(name: &str) -> Option<&'static str> {
        nearest(name, &Self::names())
    }

    fn names() -> Vec<&'static str> {
        KEYS.iter().map(|key| key.name).collect()
    }

    pub fn find(name: &str) -> Option<&'static Self> {
        KEYS.iter().find(|key| key.name == name)
    }

    /// Whether this value is of the key's type and in its range.
    pub fn accepts(&self, value: &DeValue<'_>) -> bool {
        (self.read)(&mut ReaderConfig::stand_in(""), value).is_ok()
    }

    /// Whether a process acts on this key while it runs.
    pub fn is_used_while_running(&self, reader: &ReaderConfig, owns_link: bool) -> bool {
        let is_user = owns_link || self.used_by == UsedBy::LinkOwnerAndDriver;
        match self.interrupts {
            Interrupts::Nothing | Interrupts::UfrLink | Interrupts::Link => is_user,
            Interrupts::Pcscd => false,
            Interrupts::PcscdAndBluetoothLink => is_user && reader.ble_coupler().is_some(),
        }
    }

    /// Whether a process that acts on this key must open the link anew when the value changes.
    pub fn needs_new_link(&self, reader: &ReaderConfig) -> bool {
        match self.interrupts {
            Interrupts::Nothing | Interrupts::Pcscd => false,
            Interrupts::UfrLink => reader.framing == Protocol::Ufr,
            Interrupts::Link | Interrupts::PcscdAndBluetoothLink => true,
        }
    }
}

impl ReaderConfig {
    /// A reader to check values against when there is no device.
    pub(super) fn stand_in(name: &str) -> Self {
        Self::new(name, Device::Serial("/".into()))
    }
}

fn usual_framing(device: &Device) -> Protocol {
    Protocol::Ccid(match device {
        Device::Serial(_) => Framing::Binary,
        Device::Tcp { .. } | Device::Ble(_) => Framing::Tcp,
    })
}

fn fast_baud(value: &DeValue<'_>) -> Result<u32, String> {
    let rates = &SPRINGCORE_BAUDS[1..];
    match number(value, 0..=u32::MAX) {
        Ok(rate) if rates.contains(&rate) => Ok(rate),
        _ => Err(format!("use one of {rates:?}").replace(['[', ']'], "")),
    }
}

/// One number may stand for a list of one.
fn required_slots(value: &DeValue<'_>) -> Result<Vec<u8>, String> {
    let slots: Result<Vec<u8>, String> = match value.as_array() {
        Some(list) => list
            .iter()
            .map(|slot| number(slot.get_ref(), 0..=15))
            .collect(),
        None => number(value, 0..=15).map(|slot| vec![slot]),
    };
    let mut slots = slots.map_err(|_| "use a list of slot numbers from 0 to 15, such as [1]")?;
    slots.sort_unstable();
    slots.dedup();
    Ok(slots)
}

fn rs485(value: &DeValue<'_>) -> Result<Option<Rs485>, String> {
    match switch(value) {
        Ok(on) => Ok(on.then_some(Rs485::RtsOnSend)),
        Err(_) => choice(value, [("inverted", Some(Rs485::RtsAfterSend))])
            .map_err(|_| "use true, false or \"inverted\"".into()),
    }
}

fn key_file(value: &DeValue<'_>) -> Result<PathBuf, String> {
    let path = PathBuf::from(text(value)?);
    if !path.is_absolute() {
        return Err("give the full path of a file that holds the key".into());
    }
    Ok(path)
}

const RESET_LINES: [(&str, Option<ResetLine>); 5] = [
    ("none", None),
    ("dtr", wired(ModemLine::Dtr, false)),
    ("rts", wired(ModemLine::Rts, false)),
    ("dtr-inverted", wired(ModemLine::Dtr, true)),
    ("rts-inverted", wired(ModemLine::Rts, true)),
];

const fn wired(line: ModemLine, inverted: bool) -> Option<ResetLine> {
    Some(ResetLine { line, inverted })
}

fn reset_line_name(wanted: Option<ResetLine>) -> Option<&'static str> {
    let (name, _) = RESET_LINES.iter().find(|(_, line)| *line == wanted)?;
    Some(name)
}
