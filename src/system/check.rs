//! Judges a configuration before anything is set up from it.

use anyhow::{Result, ensure};

use super::{Host, conflicts};
use crate::config::Config;
use crate::text::counted;

/// Fails on any mistake, and warns of whatever else deserves it.
pub fn load(host: &Host) -> Result<Config> {
    let config = flawless(Config::load(&host.config)?)?;
    conflicts::find(host, &config)
        .iter()
        .for_each(|conflict| host.warn(conflict));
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
