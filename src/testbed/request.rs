//! The words of `ccid-bridge order`.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use clap::Parser;

use super::reader::Reader;
use crate::sim::Order;
use crate::sim::order::words_of;

#[derive(Debug, Parser)]
#[command(bin_name = "ccid-bridge order", no_binary_name = true, about = None)]
#[command(subcommand_value_name = "ORDER", subcommand_help_heading = "Orders")]
pub struct Request {
    /// The reader's label or name [default: the only reader]
    #[arg(short, long, global = true, value_name = "NAME")]
    pub(super) reader: Option<String>,
    #[command(subcommand)]
    pub(super) wish: Wish,
}

#[derive(Debug, clap::Subcommand)]
pub(super) enum Wish {
    #[command(flatten)]
    Coupler(Order),
    /// Kill pcscd and start it again
    RestartPcscd,
}

impl Request {
    /// A single word may be a whole line. Files are looked for from `folder`.
    pub fn from_words(words: &[OsString], folder: &Path) -> Result<Self, clap::Error> {
        let mut request = match words {
            [line] => Self::try_parse_from(words_of(&line.to_string_lossy())),
            words => Self::try_parse_from(words),
        }?;
        if let Wish::Coupler(order) = &mut request.wish {
            order.files().for_each(|path| *path = folder.join(&*path));
        }
        Ok(request)
    }

    /// Before pcscd starts: on the reader that it names, or else on each.
    pub fn prepare(self, readers: &[Reader]) -> Result<()> {
        let Wish::Coupler(order) = self.wish else {
            bail!("pcscd has not started yet");
        };
        let chosen = Reader::choose(readers, self.reader.as_deref())?;
        if chosen.len() > 1 && order.insertion().is_some_and(|card| card.name.is_some()) {
            bail!(
                "a named card is on one reader; choose it with --reader: {}",
                Reader::list(readers)
            );
        }
        for reader in chosen {
            let done = reader.simulator.carry_out(order.clone());
            done.map_err(|error| anyhow!(error))?;
        }
        Ok(())
    }
}
