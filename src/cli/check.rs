//! `ccid-bridge check`.

use anyhow::Result;
use ccid_bridge::system::{Host, check};
use ccid_bridge::text::counted;

use super::terminal::done;

pub fn run(host: &Host) -> Result<()> {
    let config = check::load(host)?;
    let readers = counted(config.readers.len(), "reader");
    done(format_args!(
        "{} is valid: {readers}",
        host.config.display()
    ));
    Ok(())
}
