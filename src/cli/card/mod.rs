//! `ccid-bridge card`.

mod info;
mod read;
mod write;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::atr::Atr;
use ccid_bridge::card::classic::{Key, KeyType, Keys};
use ccid_bridge::card::layout::{LAYOUTS, Layout};
use ccid_bridge::card::{Force, Interpreter, Memory};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use pcsc::Protocols;

use super::choice::Choice;
use super::files;
use super::terminal::Output;
use ccid_bridge::pcsc::Connection;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Wait this long for a card
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 0)]
    wait: u32,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    choice: Choice,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Show the card's type, UID and ATR
    Info,
    /// Show blocks of a storage card
    Read(read::ReadArgs),
    /// Write blocks of a storage card, and read them back
    Write(write::WriteArgs),
    /// Save a storage card's memory as a raw image, as libnfc's tools do
    Dump(read::DumpArgs),
    /// Use a value block of a MIFARE Classic card
    Value(write::ValueArgs),
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Card")]
struct Access {
    /// A MIFARE Classic key to try as A and as B; may be repeated [default: the public keys]
    #[arg(short, long, global = true, value_name = "HEX")]
    key: Vec<Key>,
    /// A key to try as A only
    #[arg(long, global = true, value_name = "HEX")]
    key_a: Vec<Key>,
    /// A key to try as B only
    #[arg(long, global = true, value_name = "HEX")]
    key_b: Vec<Key>,
    /// A list of keys, or a card's image that holds them
    #[arg(long, global = true, visible_alias = "keys", value_name = "FILE")]
    key_file: Vec<PathBuf>,
    /// The card's type [default: from its ATR]
    #[arg(long = "type", global = true, value_name = "TYPE", value_parser = layout())]
    layout: Option<&'static Layout>,
}

fn layout() -> impl TypedValueParser<Value = &'static Layout> {
    PossibleValuesParser::new(LAYOUTS.iter().map(|layout| layout.name))
        .try_map(|name| Layout::named(&name).ok_or("unknown type"))
}

/// A block's number, in decimal or after `0x`.
fn block_number(text: &str) -> Result<usize, String> {
    let number = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16),
        None => text.parse(),
    };
    number
        .map(usize::from)
        .map_err(|_| "give a number from 0 to 65535, such as 12 or 0x0C".into())
}

impl Access {
    fn keys(&self) -> Result<Keys> {
        let mut keys = Keys::default();
        for (given, key_type) in [
            (&self.key_a, Some(KeyType::A)),
            (&self.key_b, Some(KeyType::B)),
            (&self.key, None),
        ] {
            given.iter().for_each(|key| keys.add(key_type, *key));
        }
        for path in &self.key_file {
            keys.add_file(&files::read(path)?)
                .with_context(|| files::name(path))?;
        }
        Ok(keys)
    }
}

#[derive(Clone, Copy, Debug)]
enum Purpose {
    /// With the number of blocks, if the user declares it.
    Read(Option<u16>),
    Write(Force),
}

/// The card that a command is about.
struct Target<'a> {
    args: &'a Args,
    config: Option<&'a Path>,
}

impl Target<'_> {
    fn connect(&self) -> Result<Connection> {
        let reader = self.args.choice.find(self.config)?;
        if self.args.wait > 0 {
            reader.await_card(Duration::from_secs(self.args.wait.into()))?;
        }
        Ok(Connection::to_card(&reader, Protocols::ANY))
    }

    /// Runs `work` in one transaction.
    fn with_memory<T>(
        &self,
        access: &Access,
        purpose: Purpose,
        work: impl FnOnce(&mut Memory) -> Result<T>,
    ) -> Result<T> {
        let keys = access.keys()?;
        let mut connection = self.connect()?;
        let dialect = connection.reader.dialect;
        connection.transaction(|exchange| {
            let atr = Atr::parse(&exchange.atr()?);
            let (name, known) = (atr.card_name(), atr.pix().and_then(Layout::of));
            let layout = access.layout.or(known).with_context(|| {
                format!("the memory of this {name} is not known; name its --type, or use `apdu`")
            })?;
            let blocks = match purpose {
                Purpose::Read(blocks) => blocks.map(usize::from),
                Purpose::Write(force) => {
                    // Another type's table would guard the wrong blocks.
                    ensure!(
                        force == Force::Yes || known.is_none_or(|known| known == layout),
                        "this {name} is not of the type {}; --force writes it anyway",
                        layout.name
                    );
                    None
                }
            };
            let card = Interpreter::new(exchange, dialect);
            work(&mut Memory::open(card, layout, keys, blocks)?)
        })
    }
}

pub fn run(args: &Args, config: Option<&Path>) -> Result<()> {
    let (target, output) = (&Target { args, config }, args.output);
    match &args.command {
        Command::Info => info::run(target.connect()?, output),
        Command::Read(args) => read::read(args, target, output),
        Command::Dump(args) => read::dump(args, target, output),
        Command::Write(args) => write::write(args, target, output),
        Command::Value(args) => write::value(args, target, output),
    }
}
