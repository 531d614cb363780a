//! `reader register`: its arguments, and the commands that only read.

mod change;

use std::path::PathBuf;

use anyhow::{Context, Result};
use ccid_bridge::springcard::escape::{self, Item};
use ccid_bridge::springcard::model::Model;
use ccid_bridge::springcard::register::file::{self, Entry, Origin};
use ccid_bridge::springcard::register::{self, Family, Register, Secrets};
use serde_json::{Value, json};

use super::coupler::Coupler;
use crate::cli::files::{self, Destination, Existing};
use crate::cli::terminal::{Output, labelled, wrong_usage};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Which registers the coupler has [default: by its ids and product name]
    #[arg(long, global = true)]
    family: Option<Family>,
    /// Print or export passwords
    #[arg(long, global = true)]
    show_password: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Show every register of this coupler
    List,
    /// Show one register, and the values that its fields take
    Get {
        /// A name from `list`, or an address in hexadecimal
        register: String,
    },
    /// Change a register, or some of its fields
    Set(change::SetArgs),
    /// Return a register to its default
    Erase(change::EraseArgs),
    /// Save the registers as TOML
    Export {
        /// Where they go; `-` for standard output
        #[arg(default_value = "-")]
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Show how the registers differ from a file, and then set them alike
    Import(change::ImportArgs),
}

/// One coupler's registers, and how the user wants them shown.
struct Registers {
    coupler: Coupler,
    origin: Origin,
    /// Whether the family in `origin` is one.
    is_guess: bool,
    secrets: Secrets,
    output: Output,
}

impl Registers {
    fn register(&self, name: &str) -> Register {
        Register::find(name, self.origin.family).unwrap_or_else(|error| wrong_usage(error))
    }

    fn read(&mut self, registers: impl IntoIterator<Item = Register>) -> Result<Vec<Entry>> {
        self.coupler.transaction(|coupler| {
            let entry = |register| Ok((register, register::read(coupler, &register)?));
            registers.into_iter().map(entry).collect()
        })
    }

    fn read_one(&mut self, register: Register) -> Result<Option<Vec<u8>>> {
        self.coupler
            .transaction(|coupler| register::read(coupler, &register))
    }

    /// A value as JSON.
    fn value(&self, register: &Register, stored: Option<&[u8]>) -> Value {
        if register.is_hidden(self.secrets) {
            return json!({ "stored": stored.is_some(), "hidden": true });
        }
        let fields = register.settings(stored).into_iter();
        json!({
            "stored": stored.is_some(),
            "hex": hex::encode_upper(register.effective(stored)),
            "meaning": register.describe(stored, self.secrets),
            "fields": fields.map(|(name, value)| (name.into(), json!(value))).collect::<serde_json::Map<_, _>>(),
        })
    }

    fn entry(&self, (register, stored): &Entry) -> Value {
        let mut json = self.value(register, stored.as_deref());
        json["name"] = register.name().into();
        json["address"] = register.hex_address().into();
        json
    }

    fn list(&mut self) -> Result<()> {
        let entries = self.read(Register::all(self.origin.family))?;
        let line = |(register, stored): &Entry| {
            let source = if stored.is_some() {
                "stored"
            } else {
                "default"
            };
            let meaning = register.describe(stored.as_deref(), self.secrets);
            format!(
                "{:15}  {}  {source:7}  {meaning}",
                register.name(),
                register.hex_address()
            )
        };
        let json = entries.iter().map(|entry| self.entry(entry)).collect();
        Ok(self.output.print(&json, entries.iter().map(line))?)
    }

    fn get(&mut self, name: &str) -> Result<()> {
        let register = self.register(name);
        if let Some(family) = self
            .origin
            .family
            .filter(|it| !register.families.contains(it))
        {
            let (name, family) = (register.name(), family.name());
            crate::cli::terminal::note(format_args!(
                "{name} is undocumented for {family} couplers"
            ));
        }
        let entry = (register, self.read_one(register)?);
        let stored = entry.1.as_deref();
        let shown = !register.is_hidden(self.secrets);
        let bytes = ccid_bridge::text::spaced_hex(&register.effective(stored));
        let (name, address, summary) = (register.name(), register.hex_address(), register.summary);
        let mut lines = labelled([
            ("Register", Some(format!("{name} ({address}), {summary}"))),
            ("Value", Some(register.describe(stored, self.secrets))),
            ("Bytes", (shown && !bytes.is_empty()).then_some(bytes)),
            (
                "Source",
                Some(
                    if stored.is_some() {
                        "stored"
                    } else {
                        "default"
                    }
                    .into(),
                ),
            ),
        ]);
        let settings = register.settings(stored);
        for ((field, values), (_, value)) in
            register.fields().iter().zip(settings).filter(|_| shown)
        {
            lines.push(format!(
                "  {field} = {}  ({values})",
                register::spell(&value)
            ));
        }
        Ok(self.output.print(&self.entry(&entry), lines)?)
    }
}

pub fn run(args: &Args, mut coupler: Coupler, output: Output) -> Result<()> {
    let name = coupler.name();
    let (model, serial_number) = coupler.transaction(|coupler| {
        let found = Model::of(coupler);
        let model = found.and_then(|it| args.family.map_or(Ok(it), |family| it.taken_as(family)));
        Ok((
            model.context(name)?,
            escape::text(coupler, Item::SerialNumber)?,
        ))
    })?;
    let origin = Origin {
        family: model.family,
        serial_number,
    };
    let secrets = if args.show_password {
        Secrets::Show
    } else {
        Secrets::Hide
    };
    let mut registers = Registers {
        coupler,
        origin,
        is_guess: model.is_guess && model.family.is_some(),
        secrets,
        output,
    };
    match &args.command {
        Command::List => registers.list(),
        Command::Get { register } => registers.get(register),
        Command::Set(args) => registers.set(args),
        Command::Erase(args) => registers.erase(args),
        Command::Import(args) => registers.import(args),
        Command::Export { file, force } => {
            if output.json && files::is_standard(file) {
                wrong_usage("an export is TOML; `list --json` gives the registers as JSON");
            }
            let existing = Existing::forced(*force);
            let destination = Destination::prepare(file, existing)?;
            let entries = registers.read(Register::all(registers.origin.family))?;
            destination.save(
                file::write(&registers.origin, &entries, secrets)?.as_bytes(),
                existing,
            )
        }
    }
}
