//! `ccid-bridge install`.

use std::path::PathBuf;

use anyhow::Result;
use ccid_bridge::system::install::install;
use clap::CommandFactory;

use super::Cli;
use super::root::Root;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where the program, its manual and its completions go
    #[arg(long, value_name = "DIR", default_value = "/usr/local", value_parser = prefix)]
    prefix: PathBuf,
    #[command(flatten)]
    root: Root,
}

/// It goes into the unit, where spaces, quotes, `%` and `$` all have a meaning.
fn prefix(text: &str) -> Result<PathBuf, &'static str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "/-._+".contains(c);
    match text.starts_with('/') && text.chars().all(plain) {
        true => Ok(text.into()),
        false => Err("use a full path of letters, digits and / - . _ +"),
    }
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    install(&args.root.host(config), &args.prefix, Cli::command())
}
