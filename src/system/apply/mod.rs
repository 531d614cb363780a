//! Brings reader.conf, the polkit rule, the daemon and pcscd into line with the configuration,
//! and disturbs none that is so already.
//!
//! [`Machine::survey`] gathers the facts, [`plan`] turns them into a list of actions, and that list
//! is either printed by [`foretell`] or carried out by [`carry_out`]. Each run starts from the
//! facts alone, so the next one finishes a run that was cut short.

mod action;
mod carry_out;
mod derived;
mod machine;
mod plan;
mod report;
mod settle;

use anyhow::{Context, Result, bail};

pub use derived::is_copy_current;
pub use plan::Scope;
pub use report::Report;

use super::survey::Answer;
use super::{Host, check};
use crate::config::{self, Config, applied};
use crate::reader::control_socket::Owner;
use carry_out::carry_out;
use machine::Machine;
use plan::plan;
use report::foretell;

/// The command `apply`. An error means that nothing was changed.
pub fn run(host: &Host, scope: Scope<'_>, may_unseal: bool) -> Result<Report> {
    // The lock would make the folder of a file that is not there.
    Config::load(&host.config)?;
    let _turn = host.lock_config()?;
    let config = check::load(host)?;
    if !host.has_usual_config && !is_in_use(host, &config) {
        refuse_if_another_file_is_in_use(host, &config)?;
        host.warn(only_by_variable(host));
    }
    if !may_unseal {
        check::keeps_seals(host, &config, None)?;
    }
    let actions = plan(&Machine::survey(host, &config), scope);
    Ok(carry_out(host, &config, &actions))
}

/// The command `apply --dry-run`. A file that is not in use yet is judged as if it had been copied
/// over the usual one.
pub fn dry_run(mut host: Host, scope: Scope<'_>, may_unseal: bool) -> Result<Report> {
    Config::load(&host.config)?;
    let _turn = host.lock_config()?;
    let config = check::load(&host)?;
    if !host.has_usual_config && !is_in_use(&host, &config) {
        host.treat_config_as_candidate();
    }
    if !may_unseal {
        check::keeps_seals(&host, &config, None)?;
    }
    let actions = plan(&Machine::survey(&host, &config), scope);
    Ok(foretell(&host, &actions))
}

/// Whether a running owner reads the host's file or, with none running, it was the last applied.
fn is_in_use(host: &Host, config: &Config) -> bool {
    match [Owner::Driver, Owner::Daemon].map(|owner| Answer::of(host, config, owner)) {
        [Answer::InForce(_), _] | [_, Answer::InForce(_)] => true,
        [Answer::Elsewhere(_), _] | [_, Answer::Elsewhere(_)] => false,
        _ => applied::read(&host.on_disk(applied::PATH), &host.config).is_some(),
    }
}

/// With this file's readers in reader.conf, pcscd would lose the ones that it has.
fn refuse_if_another_file_is_in_use(host: &Host, config: &Config) -> Result<()> {
    for owner in [Owner::Driver, Owner::Daemon] {
        if let Answer::Elsewhere(path) = Answer::of(host, config, owner) {
            bail!(
                "{} reads {}, so nothing was changed; copy {} there, and apply that",
                owner.name(),
                path.display(),
                host.config.display()
            );
        }
    }
    Ok(())
}

fn only_by_variable(host: &Host) -> String {
    format!(
        "pcscd and the daemon read {} only if {} names it in their environment",
        host.config.display(),
        config::PATH_VARIABLE
    )
}

/// The last step of a command that edits the file, which has no scope with `--no-apply`.
/// Returns whether the edit is in force.
pub fn after_edit(host: &Host, config: &Config, scope: Option<Scope<'_>>) -> Result<bool> {
    let Some(scope) = scope else {
        return Ok(false);
    };
    if !host.has_usual_config && host.root.is_none() {
        // Trying out another file must not replace the machine's readers.
        host.warn(only_by_variable(host) + "; if it does, run `ccid-bridge apply` with this file");
    } else if !host.has_library() && !config.readers.is_empty() {
        host.warn(
            "the driver is not installed yet; `ccid-bridge install` puts the readers in service",
        );
    } else {
        bring_into_line(host, config, scope)
            .context("the configuration is saved, but `ccid-bridge apply` has yet to succeed")?;
        return Ok(true);
    }
    Ok(false)
}

/// Applies a configuration that the caller has checked. Returns whether there was anything to do.
pub fn bring_into_line(host: &Host, config: &Config, scope: Scope<'_>) -> Result<bool> {
    let actions = plan(&Machine::survey(host, config), scope);
    let report = carry_out(host, config, &actions);
    match report.failure {
        Some(failure) => Err(failure),
        None => Ok(!report.changes.is_empty()),
    }
}
