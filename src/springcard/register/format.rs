//! Between a register's bytes and its named fields.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use toml::Value;

use super::{ipv4, normal};
use crate::text::{parse_hex, printable};

pub const TEXT_FIELD: &str = "text";

/// Fields and their values, in the manual's order.
pub type Settings = Vec<(&'static str, Value)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// So many bytes, most significant first. Bits in no field are reserved.
    Bits(usize, &'static [Field]),
    /// So many addresses.
    Ipv4(usize),
    /// Two bytes for each name.
    Ports(&'static [&'static str]),
    /// Up to so many ASCII characters.
    Text(usize),
    /// Up to so many bytes.
    Bytes(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Flag,
    /// Other values are reserved.
    Choice(&'static [(u8, &'static str)]),
    Number {
        least: u32,
        step: u32,
    },
    /// Written in hexadecimal.
    Code,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    name: &'static str,
    shift: u8,
    width: u8,
    kind: Kind,
}

const fn field(name: &'static str, bits: Range<u8>, kind: Kind) -> Field {
    Field {
        name,
        shift: bits.start,
        width: bits.end - bits.start,
        kind,
    }
}

pub const fn flag(name: &'static str, bit: u8) -> Field {
    field(name, bit..bit + 1, Kind::Flag)
}

pub const fn choice(name: &'static str, bits: Range<u8>, of: &'static [(u8, &str)]) -> Field {
    field(name, bits, Kind::Choice(of))
}

pub const fn number(name: &'static str, bits: Range<u8>, least: u32, step: u32) -> Field {
    field(name, bits, Kind::Number { least, step })
}

pub const fn code(name: &'static str, bits: Range<u8>) -> Field {
    field(name, bits, Kind::Code)
}

fn to_number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

fn switch(text: &str) -> Option<bool> {
    match text {
        "on" | "true" | "yes" | "1" => Some(true),
        "off" | "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// A value as it is typed.
pub fn spell(value: &Value) -> String {
    match value {
        Value::Boolean(true) => "on".into(),
        Value::Boolean(false) => "off".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

impl Field {
    fn max(&self) -> u64 {
        (1 << self.width) - 1
    }

    fn get(&self, bits: u64) -> u64 {
        bits >> self.shift & self.max()
    }

    /// `None` for a reserved value.
    fn decode(&self, raw: u64) -> Option<Value> {
        Some(match self.kind {
            Kind::Flag => (raw == 1).into(),
            Kind::Choice(all) => all.iter().find(|(n, _)| u64::from(*n) == raw)?.1.into(),
            Kind::Number { least, step } => {
                let number = u32::try_from(raw).ok()? * step;
                (number >= least).then_some(number)?.into()
            }
            Kind::Code => format!("{raw:00$X}", usize::from(self.width / 4)).into(),
        })
    }

    fn encode(&self, text: &str) -> Option<u64> {
        let text = normal(text);
        let raw = match self.kind {
            Kind::Flag => switch(&text)?.into(),
            Kind::Choice(all) => {
                let word = switch(&text).map_or(text, |on| spell(&on.into()));
                all.iter().find(|(_, name)| *name == word)?.0.into()
            }
            Kind::Number { step, .. } => {
                let number: u64 = text.parse().ok()?;
                number
                    .is_multiple_of(step.into())
                    .then(|| number / u64::from(step))?
            }
            Kind::Code => {
                let whole = |bytes: &Vec<u8>| bytes.len() == usize::from(self.width / 8);
                to_number(&parse_hex(&text).ok().filter(whole)?)
            }
        };
        (raw <= self.max()).then_some(raw)
    }

    fn values(&self) -> String {
        match self.kind {
            Kind::Flag => "on or off".into(),
            Kind::Choice(all) => {
                let names: Vec<&str> = all.iter().map(|(_, name)| *name).collect();
                names.join(" or ")
            }
            Kind::Number { least, step: 1 } => format!("{least} to {}", self.max()),
            Kind::Number { least, step } => {
                format!(
                    "{least} to {} in steps of {step}",
                    self.max() * u64::from(step)
                )
            }
            Kind::Code => format!("{} hexadecimal digits", self.width / 4),
        }
    }
}

fn is_plain_ascii(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, b' '..=b'~'))
}

impl Format {
    pub fn fits(self, len: usize) -> bool {
        match self {
            Self::Bits(size, _) => len == size,
            Self::Ipv4(count) => len == 4 * count,
            Self::Ports(names) => len == 2 * names.len(),
            Self::Text(max) | Self::Bytes(max) => len <= max,
        }
    }

    pub fn fields(self) -> Vec<(&'static str, String)> {
        match self {
            Self::Bits(_, fields) => fields.iter().map(|f| (f.name, f.values())).collect(),
            Self::Ipv4(count) => ipv4::fields(count),
            Self::Ports(names) => names
                .iter()
                .map(|name| (*name, "0 to 65535".into()))
                .collect(),
            Self::Text(max) => vec![(TEXT_FIELD, format!("up to {max} ASCII characters"))],
            Self::Bytes(_) => Vec::new(),
        }
    }

    /// Whether the field is written in hexadecimal.
    pub fn is_code(self, name: &str) -> bool {
        let is_it = |field: &Field| field.name == name && field.kind == Kind::Code;
        matches!(self, Self::Bits(_, fields) if fields.iter().any(is_it))
    }

    pub fn decode(self, bytes: &[u8]) -> Settings {
        match self {
            Self::Bits(size, fields) if bytes.len() == size => {
                let setting = |field: &Field| {
                    let raw = field.get(to_number(bytes));
                    let reserved = || format!("reserved({raw})").into();
                    (field.name, field.decode(raw).unwrap_or_else(reserved))
                };
                fields.iter().map(setting).collect()
            }
            Self::Ipv4(_) if self.fits(bytes.len()) => {
                let values = ipv4::decode(bytes).into_iter().map(Value::from);
                ipv4::FIELDS.into_iter().zip(values).collect()
            }
            Self::Ports(names) if self.fits(bytes.len()) => {
                let ports = bytes
                    .as_chunks()
                    .0
                    .iter()
                    .map(|port| i64::from(u16::from_be_bytes(*port)).into());
                names.iter().copied().zip(ports).collect()
            }
            Self::Text(_) if is_plain_ascii(bytes) => {
                vec![(TEXT_FIELD, String::from_utf8_lossy(bytes).as_ref().into())]
            }
            _ => Vec::new(),
        }
    }

    /// The field that a word without a field's name is meant for, and its value.
    pub fn guess(self, word: &str) -> Option<(&'static str, String)> {
        let fields = match self {
            Self::Bits(_, fields) => fields,
            Self::Ipv4(_) if word.contains('.') || normal(word) == ipv4::DHCP => {
                return Some((ipv4::FIELDS[0], word.into()));
            }
            _ => return None,
        };
        if let [only] = fields {
            // Digits are never taken as hexadecimal where a number is expected.
            let is_number = word.bytes().all(|byte| byte.is_ascii_digit());
            let meant = matches!(only.kind, Kind::Number { .. }) && is_number;
            return (meant || only.encode(word).is_some()).then(|| (only.name, word.into()));
        }
        let word = normal(word);
        let mut takers = fields.iter().filter(|field| match field.kind {
            Kind::Choice(all) => all.iter().any(|(_, name)| *name == word),
            _ => false,
        });
        let only = takers.next().filter(|_| takers.next().is_none())?;
        Some((only.name, word.clone()))
    }

    /// Changes one field in bytes that fit the format.
    pub fn set(self, bytes: &mut Vec<u8>, name: &str, text: &str) -> Result<()> {
        let (known, name) = (self.fields(), normal(name));
        let Some(index) = known.iter().position(|(field, _)| *field == name) else {
            let names: Vec<&str> = known.iter().map(|(field, _)| *field).collect();
            match names.is_empty() {
                true => bail!("it has no fields; give its bytes in hexadecimal"),
                false => bail!(
                    "it has no field \"{}\", only {}",
                    printable(&name),
                    names.join(", ")
                ),
            }
        };
        let values = &known[index].1;
        let wrong = || format!("{name} takes {values}, not \"{}\"", printable(text));
        match self {
            Self::Bits(size, fields) => {
                let field = &fields[index];
                let raw = field.encode(text).with_context(wrong)?;
                let bits = to_number(bytes) & !(field.max() << field.shift) | raw << field.shift;
                *bytes = bits.to_be_bytes()[8 - size..].to_vec();
            }
            Self::Ipv4(_) => ipv4::set(bytes, index, text).with_context(wrong)??,
            Self::Ports(_) => {
                let port: u16 = text.trim().parse().ok().with_context(wrong)?;
                bytes[2 * index..][..2].copy_from_slice(&port.to_be_bytes());
            }
            // This may be a password, so the message does not repeat it.
            Self::Text(max) | Self::Bytes(max) => {
                let fits = text.len() <= max && is_plain_ascii(text.as_bytes());
                ensure!(fits, "it takes {values}");
                *bytes = text.into();
            }
        }
        Ok(())
    }

    /// What the manual forbids in these bytes. Reserved bits that `tolerated`
    /// has too are let through, since the factory sets some.
    pub fn flaws(self, bytes: &[u8], tolerated: &[&[u8]]) -> Vec<String> {
        if !self.fits(bytes.len()) {
            return vec![format!("a length of {} is not documented", bytes.len())];
        }
        let mut flaws = Vec::new();
        match self {
            Self::Bits(size, fields) => {
                let bits = to_number(bytes);
                let tolerated = tolerated.iter().filter(|other| other.len() == size);
                let mut allowed = tolerated.fold(0, |all, other| all | to_number(other));
                for field in fields {
                    allowed |= field.max() << field.shift;
                    if field.decode(field.get(bits)).is_none() {
                        flaws.push(format!("{} {} is reserved", field.name, field.get(bits)));
                    }
                }
                let reserved = (0..8 * size).filter(|bit| (bits & !allowed) >> bit & 1 == 1);
                flaws.extend(reserved.map(|bit| format!("bit {bit} is reserved")));
            }
            Self::Ipv4(_) => flaws.extend(ipv4::flaw(bytes)),
            Self::Text(_) if !is_plain_ascii(bytes) => flaws.push("it is not ASCII text".into()),
            Self::Ports(_) | Self::Text(_) | Self::Bytes(_) => {}
        }
        flaws
    }
}
