//! Configuration registers: which there are, what their bytes mean, and how to
//! change them without wearing out the coupler's memory.

mod change;
pub mod file;
mod format;
mod ipv4;
mod springcore;
mod table;

use anyhow::{Result, bail};

pub use change::{Change, Wanted, read};
use format::Format;
pub use format::{Settings, spell};

use super::Control;
pub use super::model::Family;
use crate::proto::Generation;
use crate::text::{parse_hex, printable, spaced_hex};

/// What to keep in mind when a register is changed or shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trait {
    /// The host may not reach the coupler after a change.
    CutsLink,
    /// No two couplers of a fleet should share its value.
    Individual,
    Secret,
    /// A wrong value can shut out every host, or the owner's own tools.
    LocksOut,
}

/// Whether the user has asked to see the password.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrets {
    Hide,
    Show,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register {
    /// Names of registers and fields are stored in users' files: never change one.
    name: Option<&'static str>,
    pub address: u16,
    /// Whose escapes reach it.
    pub generation: Generation,
    pub summary: &'static str,
    pub families: &'static [Family],
    format: Format,
    default: &'static [u8],
    traits: &'static [Trait],
}

/// As names are compared: `Telnet_Password` is `telnet-password`.
fn normal(name: &str) -> String {
    name.trim().to_lowercase().replace(['_', ' '], "-")
}

impl Register {
    /// Those of a family or, for an unknown coupler, those of the serial and network families.
    pub fn all(family: Option<Family>) -> impl Iterator<Item = Self> {
        Self::of_generation(family).filter(move |register| match family {
            Some(family) => register.families.contains(&family),
            None => register.families != [Family::Usb],
        })
    }

    fn of_generation(family: Option<Family>) -> impl Iterator<Item = Self> {
        let registers = match Family::generation(family) {
            Generation::Classic => table::REGISTERS,
            Generation::SpringCore => springcore::REGISTERS,
        };
        registers.iter().copied()
    }

    /// By name or hexadecimal address. The family decides between registers that share one.
    pub fn find(name: &str, family: Option<Family>) -> Result<Self> {
        let known = || Self::all(family).chain(Self::of_generation(family));
        let name = normal(name);
        if let Some(register) = known().find(|register| register.name == Some(&name)) {
            return Ok(register);
        }
        let unnamed = match (parse_hex(&name).as_deref(), Family::generation(family)) {
            (Ok(&[address]), Generation::Classic) => Some(table::undocumented(address.into())),
            (Ok(&[high, low]), Generation::SpringCore) => {
                Some(springcore::undocumented(u16::from_be_bytes([high, low])))
            }
            (Ok([_]), Generation::SpringCore) => {
                bail!("a SpringCore register's address has four digits")
            }
            _ => None,
        };
        if let Some(unnamed) = unnamed {
            return Ok(known()
                .find(|it| it.address == unnamed.address)
                .unwrap_or(unnamed));
        }
        let likeness = |other: &&str| strsim::jaro_winkler(&name, other);
        let names = known().filter_map(|register| register.name);
        let nearest = names.max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let hint = match nearest.filter(|nearest| likeness(nearest) > 0.8) {
            Some(nearest) => format!("did you mean {nearest}?"),
            None => "`reader register list` names them".into(),
        };
        bail!("there is no register \"{}\"; {hint}", printable(&name))
    }

    pub fn name(&self) -> String {
        self.name
            .map_or_else(|| format!("0x{}", self.hex_address()), String::from)
    }

    pub fn hex_address(&self) -> String {
        hex::encode_upper(self.address_bytes())
    }

    fn address_bytes(&self) -> Vec<u8> {
        let is_short = self.generation == Generation::Classic;
        self.address.to_be_bytes()[is_short.into()..].into()
    }

    pub fn is(&self, wanted: Trait) -> bool {
        self.traits.contains(&wanted)
    }

    pub fn is_hidden(&self, secrets: Secrets) -> bool {
        self.is(Trait::Secret) && secrets == Secrets::Hide
    }

    /// The bytes that the coupler acts on when its memory holds `stored`.
    pub fn effective(&self, stored: Option<&[u8]>) -> Vec<u8> {
        let mut bytes = stored.unwrap_or(self.default).to_vec();
        // The mask and the gateway may be left off.
        if matches!(self.format, Format::Ipv4(_)) && matches!(bytes.len(), 4 | 8) {
            bytes.extend(&self.default[bytes.len()..]);
        }
        bytes
    }

    /// Empty if the bytes have no documented meaning.
    pub fn settings(&self, stored: Option<&[u8]>) -> Settings {
        self.format.decode(&self.effective(stored))
    }

    /// The meaning on one line.
    pub fn describe(&self, stored: Option<&[u8]>, secrets: Secrets) -> String {
        if self.is_hidden(secrets) {
            return "(hidden)".into();
        }
        let settings = self.settings(stored);
        if settings.is_empty() {
            return match &self.effective(stored)[..] {
                [] => "nothing".into(),
                bytes => spaced_hex(bytes),
            };
        }
        // A long row of switches reads better as those that are on.
        let terse = settings.iter().filter(|(_, value)| value.is_bool()).count() > 2;
        let words: Vec<String> = (settings.iter())
            .filter_map(|(field, value)| match (value.as_bool(), spell(value)) {
                (Some(on), _) if terse => on.then(|| field.to_string()),
                (_, text) if matches!(self.format, Format::Text(_)) => Some(format!("{text:?}")),
                (_, text) if settings.len() == 1 => Some(text),
                (_, text) => Some(format!("{field}={text}")),
            })
            .collect();
        match words.is_empty() {
            true => "all off".into(),
            false => words.join(" "),
        }
    }

    /// Each field with the values that it takes.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        self.format.fields()
    }
}

pub const TELNET_IS_OPEN: &str =
    "Telnet is on with the factory password, so anyone on the network can reconfigure this coupler";

/// `options` are added to the command that this names.
pub fn how_to_close_telnet(generation: Generation, options: &str) -> String {
    let (off, passwords) = match generation {
        Generation::Classic => ("telnet off", "telnet-password"),
        Generation::SpringCore => ("services telnet=off", "user-password and admin-password"),
    };
    format!(
        "run `sudo ccid-bridge reader register set {off}{options}`, or set {passwords}, and restart the coupler"
    )
}

/// Whether anyone who has read the manual can log in and reconfigure the coupler.
pub fn telnet_is_open(coupler: &mut dyn Control, family: Option<Family>) -> Result<bool> {
    let mut stored = |register: &Register| read(coupler, register);
    if family == Some(Family::SpringCore) {
        let mut value = |it: &Register| anyhow::Ok(it.effective(stored(it)?.as_deref()));
        let is_on = value(&springcore::SERVICES)?[0] & 0x02 != 0;
        let (user, admin) = (springcore::USER_PASSWORD, springcore::ADMIN_PASSWORD);
        return Ok(is_on && (value(&user)? == user.default || value(&admin)? == admin.default));
    }
    let networked = match family {
        Some(family) => family == Family::Network,
        // A coupler without Telnet has these unset too, so it takes a sign of a network.
        None => [table::IP, table::TELNET]
            .iter()
            .any(|r| matches!(stored(r), Ok(Some(_)))),
    };
    if !networked {
        return Ok(false);
    }
    let (telnet, password) = (table::TELNET, table::TELNET_PASSWORD);
    let enabled = telnet.effective(stored(&telnet)?.as_deref())[0] & 0x80 != 0;
    Ok(enabled && password.effective(stored(&password)?.as_deref()) == password.default)
}
