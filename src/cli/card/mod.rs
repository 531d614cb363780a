//! `ccid-bridge card`.

mod info;
mod iso15693;
mod legic;
mod ndef;
mod options;
mod read;
mod restore;
mod secrets;
mod signals;
mod sle;
mod target;
mod value;
mod visit;
mod write;

use std::path::Path;

use anyhow::Result;

use super::arguments;
use super::choice::Choice;
use super::terminal::Output;
pub use signals::Postponed;
use target::Target;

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
    /// Say what the card is
    Info(options::ClassicKeys),
    /// Read, write or format an NDEF message, such as a link or a text
    Ndef(ndef::Args),
    /// Show blocks of a storage card
    Read(read::ReadArgs),
    /// Write blocks of a storage card, and read them back
    Write(write::Args),
    /// Save a storage card's memory, raw or in another tool's format
    Dump(read::DumpArgs),
    /// Put a dump back on a card
    Restore(restore::Args),
    /// Use a value block of a MIFARE Classic card
    Value(value::Args),
    /// Protect an NTAG or Ultralight with a password or a 3DES key
    Password(secrets::PasswordArgs),
    /// Store a MIFARE Classic key in the reader, for use by its number
    StoreKey(secrets::StoreKeyArgs),
    /// Show and set an ISO 15693 tag's locks and identifiers
    Iso15693(iso15693::Args),
    /// Use an SLE 4442's PIN and protection, in a TWN4
    Sle(sle::Args),
    /// Use a LEGIC tag's segments, on a TWN4
    Legic(legic::Args),
}

pub fn run(args: &Args, config: Option<&Path>) -> Result<()> {
    arguments::hide("card", args.wait)?;
    let target = &Target {
        choice: &args.choice,
        config,
        wait: args.wait,
    };
    let output = args.output;
    match &args.command {
        Command::Info(keys) => info::run(keys, target, output),
        Command::Ndef(args) => ndef::run(args, target, output),
        Command::Read(args) => read::read(args, target, output),
        Command::Dump(args) => read::dump(args, target, output),
        Command::Write(args) => write::run(args, target, output),
        Command::Restore(args) => restore::run(args, target, output),
        Command::Value(args) => value::run(args, target, output),
        Command::Password(args) => secrets::password(args, target, output),
        Command::StoreKey(args) => secrets::store_key(args, target, output),
        Command::Iso15693(args) => iso15693::run(args, target, output),
        Command::Sle(args) => sle::run(args, target, output),
        Command::Legic(args) => legic::run(args, target, output),
    }
}
