//! `ccid-bridge order`.

use std::ffi::OsString;

use anyhow::Result;
use ccid_bridge::testbed::{self, Request};

use super::terminal::done;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "`ccid-bridge order help` lists the orders. Those that move a card return \
    once pcscd shows the change. With several readers, add --reader LABEL."
)]
pub struct Args {
    /// The order, such as: insert ntag213 --uid 04010203040506
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    // Help and wrong usage need no simulator.
    if let Err(error) = Request::from_words(&args.words, "".as_ref()) {
        error.exit();
    }
    testbed::send(args.words)?.lines().for_each(done);
    Ok(())
}
