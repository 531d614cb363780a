//! `ccid-bridge check`.

use anyhow::{Result, ensure};
use ccid_bridge::config::Config;

use super::{concerns, done, warn};
use crate::cli::diagnose::counted;
use crate::cli::host::Host;

pub fn run(host: &Host) -> Result<()> {
    let config = load(host)?;
    let readers = counted(config.readers.len(), "reader");
    done(format_args!(
        "{} is valid: {readers}",
        host.config.display()
    ));
    Ok(())
}

/// Fails on any mistake, and warns of whatever else deserves it.
pub fn load(host: &Host) -> Result<Config> {
    let config = flawless(Config::load(&host.config)?)?;
    concerns::about(host, &config).iter().for_each(warn);
    Ok(config)
}

/// Nothing is set up from a file with a mistake: a typing error would take a
/// working reader out of service.
pub fn flawless(config: Config) -> Result<Config> {
    let lines = Vec::from_iter(config.problems.iter().map(ToString::to_string));
    let mistakes = counted(lines.len(), "mistake");
    ensure!(
        lines.is_empty(),
        "the configuration has {mistakes}:\n{}",
        lines.join("\n")
    );
    Ok(config)
}
