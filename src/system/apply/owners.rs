//! Puts the configuration in force in the daemon and in pcscd.
//!
//! The driver lets go first, then the daemon closes and opens its links, and then the driver opens
//! its own. So a device that changes hands in either direction never has two owners.

use std::io::ErrorKind;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::settle;
use super::steps::{Scope, Steps};
use crate::config::Config;
use crate::reader::monitor::{self, InForce, Order, Outcome, Owner};
use crate::system::change::{Change, Interrupts};
use crate::system::pcscd;
use crate::system::reader_conf::Others;
use crate::system::survey::{self, Answer, Side, Survey};
use crate::system::systemd::{PCSCD_SERVICE, PCSCD_SOCKET, SERVICE, Systemd};

/// Returns what is still waiting, and the first failure.
pub fn update(steps: &mut Steps<'_>, has_new_list: bool) -> (Vec<Change>, Result<()>) {
    let (host, config) = (steps.host, steps.config);
    let before = Survey::take(host, config);
    let restart = who_restarts(steps, &before, has_new_list);
    let restarter = restart.as_ref().ok().copied().flatten();
    // If the daemon fails, the readers that do not need it must still get their change.
    let daemon = update_daemon(steps, &before, restarter);
    let driver = update_driver(steps, &before, restarter);
    let result = daemon.and(driver).and(restart).and(revive_pcscd(steps));
    if steps.scope == Scope::Withdrawal {
        return (Vec::new(), result);
    }
    let planned = before.changes();
    if !steps.is_dry {
        let is_made = |it: &&Change| it.interrupts < Interrupts::Pcscd || restarter.is_some();
        settle::await_links(steps, planned.iter().filter(is_made));
    }
    let after = match steps.is_dry {
        true => before,
        false => Survey::take(host, config),
    };
    let waiting = note_progress(steps, planned, &after, restarter.is_some());
    let sides = [(Owner::Daemon, after.daemon), (Owner::Driver, after.driver)];
    let told = sides
        .into_iter()
        .try_for_each(|(owner, side)| judge(steps, owner, side));
    (waiting, result.and(told))
}

/// Notes the planned changes that are now in force, and returns what is still waiting.
fn note_progress(
    steps: &mut Steps<'_>,
    planned: Vec<Change>,
    after: &Survey,
    restarts: bool,
) -> Vec<Change> {
    let (host, config) = (steps.host, steps.config);
    let mut waiting = match (steps.is_dry, restarts) {
        (false, _) => after.changes(),
        (true, true) => Vec::new(),
        (true, false) => after.by_restart.clone(),
    };
    waiting.extend(after.left_out.iter().cloned());
    let is_started = steps.is_dry && Systemd::running(host).is_some();
    if matches!(after.daemon.answer, Answer::Absent) && host.root.is_none() && !is_started {
        waiting.extend(survey::unserved(config, &InForce::default()));
    }
    let is_untold = |side: &Side| matches!(side.answer, Answer::Failed(_));
    let is_in_doubt = !steps.is_dry && (is_untold(&after.daemon) || is_untold(&after.driver));
    for change in planned {
        if waiting.iter().any(|other| other.holds_up(&change)) {
            continue;
        }
        match is_in_doubt {
            true => waiting.push(change),
            false => steps.note(change),
        }
    }
    waiting
}

/// For an owner that cannot say what is in force.
fn judge(steps: &Steps<'_>, owner: Owner, side: Side) -> Result<()> {
    let name = owner.name();
    match side.answer {
        Answer::Failed(error) => bail!("cannot tell what is in force in {name}: {error}"),
        Answer::Elsewhere(path) => steps.host.warn(format_args!(
            "{name} reads {}, and was not reloaded",
            path.display()
        )),
        Answer::Old if owner == Owner::Daemon => steps
            .host
            .warn("the daemon is of an older version, and cannot say what is in force; restart it"),
        _ => {}
    }
    Ok(())
}

/// `None` if pcscd is not to be restarted, or not by us.
fn who_restarts<'a>(
    steps: &Steps<'a>,
    survey: &Survey,
    has_new_list: bool,
) -> Result<Option<Systemd<'a>>> {
    let (host, reasons) = (steps.host, &survey.by_restart);
    // The survey knows better, if pcscd is in sight.
    let has_new_list = has_new_list && !matches!(survey.driver.answer, Answer::InForce(_));
    let is_due = match steps.scope {
        Scope::Everything | Scope::Withdrawal => has_new_list || !reasons.is_empty(),
        Scope::NoRestart => false,
        Scope::Edit(_) if matches!(survey.driver.answer, Answer::Old) => !reasons.is_empty(),
        Scope::Edit(name) => {
            name.is_some() && reasons.iter().any(|it| it.reader.as_deref() == name)
        }
    };
    if host.root.is_some() || !is_due {
        return Ok(None);
    }
    match Systemd::running(host) {
        _ if !host.pcscd.is_installed() => {
            host.warn("pcscd is not installed; on Debian: apt install pcscd")
        }
        Some(systemd) if systemd.is_active(PCSCD_SERVICE) => {
            ensure!(
                Others::read(host).errors.is_empty(),
                "pcscd was not restarted: with that reader.conf it would not come back"
            );
            return Ok(Some(systemd));
        }
        // The next application starts it.
        Some(_) => {}
        None => host.warn("systemd is not running: restart pcscd yourself"),
    }
    Ok(None)
}

fn give(order: Order, owner: Owner, config: &Config) -> Result<()> {
    let failure = match monitor::order(owner, config, order) {
        Ok(Outcome::Done(failures)) if !failures.is_empty() => anyhow!(failures.join("\n")),
        // One that has just ended reads the file when it next starts.
        Err(error) if error.kind() != ErrorKind::NotFound => error.into(),
        _ => return Ok(()),
    };
    Err(failure.context(format!("{} has not taken every change", owner.name())))
}

fn update_daemon(
    steps: &mut Steps<'_>,
    survey: &Survey,
    restarter: Option<Systemd<'_>>,
) -> Result<()> {
    let (host, config) = (steps.host, steps.config);
    let is_needed = config.readers.iter().any(|reader| reader.daemon);
    let systemd = Systemd::of(host);
    let is_enabled = systemd.is_some_and(|it| it.is_enabled(SERVICE));
    let is_active = systemd.is_some_and(|it| it.is_active(SERVICE));
    let is_absent = matches!(survey.daemon.answer, Answer::Absent);
    // Its socket moves with runtime_dir, so one that is active may seem absent.
    let takes_no_orders = is_absent || matches!(survey.daemon.answer, Answer::Old);
    if systemd.is_none() && is_needed && takes_no_orders && host.root.is_none() {
        host.warn("systemd is not running: start `ccid-bridge serve` yourself, or send it SIGHUP");
    }
    let starts = is_needed && !is_active && takes_no_orders && Systemd::running(host).is_some();
    let signals = is_needed && is_active && takes_no_orders;
    let stops = !is_needed && is_active;
    let reloads = !survey.daemon.changes.is_empty() && !stops && steps.scope != Scope::Withdrawal;
    if starts || signals || reloads {
        steps.unless_dry(|| make_driver_let_go(config, survey, restarter))?;
    }
    let orders = [
        (is_needed && !is_enabled, ("enable", "enabled")),
        (starts, ("start", "started")),
        // A reload would end the pause after a refused key.
        (signals, ("restart", "restarted")),
        (!is_needed && is_enabled, ("disable", "disabled")),
        (stops, ("stop", "stopped")),
    ];
    for (_, verb) in orders.into_iter().filter(|(is_due, _)| *is_due) {
        let Some(systemd) = systemd else { break };
        let order = || systemd.order(&[verb.0, SERVICE]);
        steps.take(Change::new(verb, SERVICE), order)?;
    }
    match reloads {
        true => steps.unless_dry(|| give(Order::Reload, Owner::Daemon, config)),
        false => Ok(()),
    }
}

fn make_driver_let_go(
    config: &Config,
    survey: &Survey,
    restarter: Option<Systemd<'_>>,
) -> Result<()> {
    if survey.driver.has_links_to_change() {
        if !survey.daemon.changes.is_empty() {
            give(Order::Release, Owner::Daemon, config)?;
        }
        return give(Order::Release, Owner::Driver, config);
    }
    if matches!(survey.driver.answer, Answer::Old | Answer::Failed(_))
        && let Some(reader) = settle::held_by(Owner::Driver, config)
    {
        let systemd = restarter.with_context(|| {
            let device = &reader.device;
            format!("pcscd takes no order, and may hold {device} until it is restarted")
        })?;
        systemd.order(&["stop", PCSCD_SERVICE])?;
    }
    Ok(())
}

fn update_driver(
    steps: &mut Steps<'_>,
    survey: &Survey,
    restarter: Option<Systemd<'_>>,
) -> Result<()> {
    let (host, config) = (steps.host, steps.config);
    if restarter.is_some() || survey.driver.has_links_to_change() {
        steps.unless_dry(|| settle::await_daemon_letting_go(config))?;
    }
    let restarted = restarter.map_or(Ok(()), |systemd| {
        let change = Change::new(("restart", "restarted"), PCSCD_SERVICE);
        steps.take(change.interrupting(Interrupts::Pcscd), || {
            // Several changes in a row would otherwise run into the unit's start limit.
            let _ = systemd.order(&["reset-failed", PCSCD_SERVICE]);
            systemd.order(&["restart", PCSCD_SERVICE])?;
            // It answers once it has opened its readers.
            let _ = pcscd::listed_labels();
            Ok(())
        })
    });
    // Asked anew, since it may have been restarted, or have let go of links.
    if steps.scope != Scope::Withdrawal
        && !survey.driver.changes.is_empty()
        && !Side::ask(host, config, Owner::Driver).changes.is_empty()
    {
        steps.unless_dry(|| give(Order::Reload, Owner::Driver, config))?;
    }
    restarted
}

/// After a few failed starts systemd gives pcscd up, and no application starts it again.
fn revive_pcscd(steps: &mut Steps<'_>) -> Result<()> {
    let host = steps.host;
    let Some(systemd) = Systemd::running(host).filter(|it| it.has_failed(PCSCD_SOCKET)) else {
        return Ok(());
    };
    ensure!(
        Others::read(host).errors.is_empty(),
        "pcscd has failed, and with that reader.conf it would again"
    );
    let object = format!("{PCSCD_SOCKET}, which had failed");
    steps.take(Change::new(("start", "started"), object), || {
        systemd.order(&["reset-failed", PCSCD_SERVICE, PCSCD_SOCKET])?;
        systemd.order(&["start", PCSCD_SOCKET])
    })
}
