//! A coupler's registers as a TOML file.
//!
//! Every later version must read `format = 1`. A field that a file leaves out
//! has its default, so a new field does not change what an old file means.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;
use toml::{Table, Value};

use super::format::spell;
use super::{Family, Register, Secrets, Wanted, normal};
use crate::text::decode_text;
use crate::text::{printable, spaced_hex};

const FORMAT: i64 = 1;
const DEFAULT: &str = "default";
const HEX_FIELD: &str = "hex";

/// Where a file comes from. Both are optional in one that is written by hand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub family: Option<Family>,
    pub serial_number: Option<String>,
}

/// A register and what its memory holds.
pub type Entry = (Register, Option<Vec<u8>>);

pub fn write(origin: &Origin, entries: &[Entry], secrets: Secrets) -> Result<String> {
    let mut text = format!("# For `ccid-bridge reader register import`.\nformat = {FORMAT}\n");
    if let Some(family) = origin.family {
        writeln!(text, "family = \"{}\"", family.name())?;
    }
    if let Some(serial_number) = &origin.serial_number {
        writeln!(
            text,
            "serial_number = {}",
            Value::from(printable(serial_number))
        )?;
    }
    writeln!(text, "\n[registers]")?;
    // TOML wants a table's plain keys before its sub-tables.
    let mut tables = String::new();
    for (register, stored) in entries {
        let name = register.name();
        match stored {
            // Even "default" would tell the password, and reset it across a fleet.
            _ if register.is_hidden(secrets) => {
                writeln!(
                    text,
                    "# {name} is left out; export with --show-password to keep it"
                )?;
            }
            None => writeln!(
                text,
                "{name} = \"{DEFAULT}\"  # {}",
                register.describe(None, secrets)
            )?,
            Some(bytes) => {
                writeln!(tables, "\n[registers.{name}]  # {}", register.summary)?;
                for (field, value) in exact_fields(register, bytes) {
                    writeln!(tables, "{field} = {value}")?;
                }
            }
        }
    }
    Ok(text + &tables)
}

/// Named fields if they give back these very bytes, and else the bytes.
fn exact_fields(register: &Register, bytes: &[u8]) -> super::Settings {
    let settings = register.settings(Some(bytes));
    let pairs = settings
        .iter()
        .map(|(field, value)| (field.to_string(), spell(value)));
    match Wanted::Fields(pairs.collect()).resolve(register, None) {
        Ok(Some(again)) if again == bytes && !settings.is_empty() => settings,
        _ => vec![(HEX_FIELD, spaced_hex(bytes).into())],
    }
}

#[derive(Debug)]
pub struct File {
    pub origin: Origin,
    registers: Table,
}

impl File {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = decode_text(bytes)?;
        // The parser's own report would quote the line, which may hold the password.
        let table: Table = text.parse().map_err(|error: toml::de::Error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = text.bytes().take(at).filter(|byte| *byte == b'\n').count();
            let odd = |c: char| "“”‘’„".contains(c) || c.is_whitespace() && !c.is_ascii();
            let hint = match text
                .lines()
                .nth(line)
                .is_some_and(|line| line.contains(odd))
            {
                true => "; replace its typographic quotes or spaces with plain ones",
                false => "",
            };
            anyhow!("line {}: {}{hint}", line + 1, error.message())
        })?;
        let keys = table.len();
        let mut table: BTreeMap<_, _> = table.into_iter().map(|(k, v)| (normal(&k), v)).collect();
        ensure!(
            table.len() == keys,
            "a key is given twice, in two spellings"
        );

        let format = table.remove("format").map(|format| spell(&format));
        if let Some(format) = format.filter(|format| format.trim() != FORMAT.to_string()) {
            bail!(
                "its format is {}, and this version reads {FORMAT}",
                printable(&format)
            );
        }
        let family = table.remove("family").map(|name| {
            Family::from_str(spell(&name).trim(), true)
                .map_err(|_| anyhow!("family is serial, network, usb or springcore"))
        });
        let origin = Origin {
            family: family.transpose()?,
            serial_number: table
                .remove("serial-number")
                .map(|text| spell(&text).trim().into()),
        };
        let Some(Value::Table(registers)) = table.remove("registers") else {
            bail!("it has no [registers] table");
        };
        if let Some(key) = table.keys().next() {
            bail!(
                "\"{}\" is unknown; registers go under [registers]",
                printable(key)
            );
        }
        Ok(Self { origin, registers })
    }

    /// What each register that the file names should hold, by address.
    pub fn entries(&self, family: Option<Family>) -> Result<Vec<Entry>> {
        let mut entries = BTreeMap::new();
        for (name, value) in &self.registers {
            let register = Register::find(name, family)?;
            let bytes = wanted(&register, value)
                .and_then(|wanted| wanted.resolve(&register, None))
                .with_context(|| register.name())?;
            let earlier = entries.insert(register.address, (register, bytes));
            ensure!(earlier.is_none(), "{} is given twice", register.name());
        }
        Ok(entries.into_values().collect())
    }
}

fn wanted(register: &Register, value: &Value) -> Result<Wanted> {
    // TOML keeps no trace of `0x`, so a number can stand only for a number or a named rate.
    let text = |field: &str, value: &Value| match value {
        Value::String(_) | Value::Boolean(_) => Ok(spell(value)),
        Value::Integer(_) if field != HEX_FIELD && !register.format.is_code(field) => {
            Ok(spell(value))
        }
        _ => bail!("put the value in quotes"),
    };
    match value {
        Value::String(word) if normal(word) == DEFAULT => Ok(Wanted::Default),
        Value::String(text) => Wanted::parse(register, text),
        Value::Table(fields) => {
            let pairs = fields.iter().map(|(field, value)| {
                let field = normal(field);
                text(&field, value).map(|text| (field, text))
            });
            let pairs: Vec<_> = pairs.collect::<Result<_>>()?;
            match &pairs[..] {
                [(field, text)] if field == HEX_FIELD => Wanted::hex(text),
                _ => Ok(Wanted::Fields(pairs)),
            }
        }
        _ => match Wanted::parse(register, &text("", value)?)? {
            Wanted::Fields(pairs) if !register.format.is_code(&pairs[0].0) => {
                Ok(Wanted::Fields(pairs))
            }
            _ => bail!("put the value in quotes"),
        },
    }
}
