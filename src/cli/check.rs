//! `ccid-bridge check`.

use std::path::PathBuf;

use anyhow::Result;
use ccid_bridge::config::Config;
use ccid_bridge::system::check;
use ccid_bridge::text::counted;

use super::root::Root;
use super::terminal::done;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Pass a reader that cannot work, which must not hold up the service's reload
    #[arg(long, hide = true)]
    only_mistakes: bool,
    #[command(flatten)]
    root: Root,
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let host = args.root.host(config);
    let config = if args.only_mistakes {
        check::flawless(Config::load(&host.config)?)?
    } else {
        check::load_workable(&host)?
    };
    check::keeps_seals(&host, &config, None)?;
    let readers = counted(config.readers.len(), "reader");
    done(format_args!(
        "{} is valid: {readers}",
        host.config.display()
    ));
    Ok(())
}
