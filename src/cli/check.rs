//! `ccid-bridge check`.

use anyhow::Result;
use ccid_bridge::config::Config;
use ccid_bridge::system::{Host, check};
use ccid_bridge::text::counted;

use super::terminal::done;

/// The service's unit sets this for a reload, which a reader that cannot work must not hold up.
const ONLY_MISTAKES: &str = "CCID_BRIDGE_ONLY_MISTAKES";

pub fn run(host: &Host) -> Result<()> {
    let config = if std::env::var_os(ONLY_MISTAKES).is_some() {
        check::flawless(Config::load(&host.config)?)?
    } else {
        check::load_workable(host)?
    };
    let readers = counted(config.readers.len(), "reader");
    done(format_args!(
        "{} is valid: {readers}",
        host.config.display()
    ));
    Ok(())
}
