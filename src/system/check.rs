//! Judges a configuration before anything is set up from it.

use anyhow::{Result, ensure};

use super::{Host, conflicts};
use crate::config::{Config, applied};
use crate::text::counted;

/// For putting the file in force. It fails on any mistake, and only warns of a reader that cannot
/// work on this machine, which must not hold up changes to the others.
pub fn load(host: &Host) -> Result<Config> {
    let config = flawless(Config::load(&host.config)?)?;
    conflicts::find(host, &config)
        .iter()
        .for_each(|conflict| host.warn(conflict));
    Ok(config)
}

/// Fails on whatever cannot work on this machine too.
pub fn load_workable(host: &Host) -> Result<Config> {
    let config = flawless(Config::load(&host.config)?)?;
    let mut failures = Vec::new();
    for conflict in conflicts::find(host, &config) {
        if conflict.is_fatal {
            failures.push(conflict.to_string());
        } else {
            host.warn(conflict);
        }
    }
    ensure!(
        failures.is_empty(),
        "the configuration cannot work on this machine:\n{}",
        failures.join("\n")
    );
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

/// Fails if a reader other than `excused` has lost its key since the last `apply`.
pub fn keeps_seals(host: &Host, config: &Config, excused: Option<&str>) -> Result<()> {
    let Some(copy) = applied::read(&host.on_disk(applied::PATH), host.config_for_owners()) else {
        return Ok(());
    };
    let lines: Vec<String> = applied::lost_seals(&copy, config)
        .iter()
        .filter(|lost| Some(&*lost.reader) != excused)
        .map(ToString::to_string)
        .collect();
    ensure!(lines.is_empty(), "{}", lines.join("\n"));
    Ok(())
}
