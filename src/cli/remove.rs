//! `ccid-bridge remove`.

use std::path::PathBuf;

use anyhow::Result;

use super::root::Root;
use super::set::name_of;
use super::terminal::done;
use ccid_bridge::system::apply::Scope;
use ccid_bridge::system::document::edit::{Edit, Subject};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The reader's name or label
    name: String,
    /// Only change the configuration; leave the rest to `apply`
    #[arg(long)]
    no_apply: bool,
    /// Let go of the link, and leave an empty slot until pcscd next starts
    #[arg(long, conflicts_with = "no_apply")]
    no_restart: bool,
    #[command(flatten)]
    root: Root,
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let host = args.root.host(config);
    let name = &name_of(&host, &args.name)?;
    let mut edit = Edit::begin(&host, Subject::Reader(name))?;
    // The slots that it frees may let one reader in at the cost of another.
    edit.force = true;
    edit.document.remove_reader(name)?;
    let saved = edit.save(format_args!(
        "removed {name} from {}",
        host.config.display()
    ))?;
    if let Some(path) = edit
        .before
        .reader(name)
        .and_then(|reader| reader.key_file.as_ref())
    {
        done(format_args!("kept its key, {}", path.display()));
    }
    let scope = if args.no_restart {
        Scope::NoRestart
    } else {
        Scope::Everything
    };
    edit.apply(saved, (!args.no_apply).then_some(scope))
        .map(drop)
}
