//! `card password` and `card store-key`.

use anyhow::Result;
use ccid_bridge::card::classic::{Key, KeyType};
use ccid_bridge::card::type2::Secret;
use ccid_bridge::card::{Force, Protection};
use serde_json::json;

use super::options::{self, Access, SECRET, require_force};
use super::target::{Purpose, Target};
use crate::cli::terminal::Output;

#[derive(Debug, clap::Args)]
pub struct PasswordArgs {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    access: Access,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Put pages behind a new password of 4 bytes, or a 3DES key of 16
    Set {
        #[arg(value_name = SECRET)]
        new: String,
        /// The first page that needs it
        #[arg(long, value_name = "PAGE", default_value_t = 4)]
        from: u8,
        /// Reading needs it too, and not only writing
        #[arg(long)]
        protect_reading: bool,
        /// Accept that losing it is final
        #[arg(long)]
        force: bool,
    },
    /// Free every page again; give the present --password
    Remove,
}

pub fn password(args: &PasswordArgs, target: &Target, output: Output) -> Result<()> {
    let purpose = Purpose::Write(Force::No);
    let Command::Set {
        ref new,
        from,
        protect_reading,
        force,
    } = args.command
    else {
        target.with_memory(&args.access, purpose, |memory| memory.unprotect())?;
        return Ok(output.print(&json!({ "from": null }), ["no page is protected now"])?);
    };
    let secret = Secret::new(&options::secret(new, "new password")?)?;
    require_force(
        force,
        "a password cannot be read back, and losing it is final",
    )?;
    let protection = Protection {
        from,
        reading_too: protect_reading,
    };
    target.with_memory(&args.access, purpose, |memory| {
        memory.protect(&secret, protection)
    })?;
    let what = if protect_reading {
        "reading and writing need"
    } else {
        "writing needs"
    };
    let line = format!("{what} the password from page {from} on, once the tag has left the reader");
    Ok(output.print(
        &json!({ "from": from, "protect_reading": protect_reading }),
        [line],
    )?)
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Letter {
    A,
    B,
}

#[derive(Debug, clap::Args)]
pub struct StoreKeyArgs {
    /// The number for --stored-key
    number: u8,
    /// Which of that number's keys it is
    #[arg(value_name = "TYPE", ignore_case = true)]
    letter: Letter,
    /// Six bytes
    #[arg(value_name = SECRET)]
    key: String,
    /// Accept that the key which is there is lost
    #[arg(long)]
    force: bool,
}

pub fn store_key(args: &StoreKeyArgs, target: &Target, output: Output) -> Result<()> {
    let (key, number) = (Key(options::sized_secret(&args.key, "key")?), args.number);
    let key_type = KeyType::BOTH[args.letter as usize];
    require_force(
        args.force,
        "this replaces a key in the reader, which cannot be read back",
    )?;
    target.commission(|reader| reader.store_key(number, key_type, key))?;
    let line = format!("stored as {} number {number}", key_type.name());
    Ok(output.print(&json!({ "number": number, "key": key_type.name() }), [line])?)
}
