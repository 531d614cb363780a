//! `reader restart`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::ErrorCode;
use ccid_bridge::pcsc::Forbidden;
use ccid_bridge::springcard::action::Action;
use ccid_bridge::springcard::model::Model;

use super::coupler::{Coupler, RECOVERY_LIMIT};
use crate::cli::terminal::note;

/// A guess: until then, an answer may still come from before the restart.
const GOING_DOWN: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Applications lose their cards. The command waits up to 15 s for the coupler to \
    answer again."
)]
pub struct Args {
    /// Reset the hardware too
    #[arg(long)]
    hard: bool,
    /// Send it even if the coupler's generation is only a guess
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, mut coupler: Coupler) -> Result<()> {
    let name = coupler.name();
    let restart = Action::Restart { hard: args.hard };
    let sent = coupler.transaction(|coupler| {
        let model = Model::of(coupler)?;
        restart.command(model.generation())?;
        ensure!(
            args.force || !model.is_guess,
            "its ids do not say that it is a SpringCore coupler, so this needs --force"
        );
        Ok(restart.run(coupler, model.generation()))
    });
    coupler.let_go();
    match sent.context(name.clone())? {
        Err(refusal) if refusal.is::<ErrorCode>() || refusal.is::<Forbidden>() => {
            return Err(refusal.context(name));
        }
        Err(_) => note("no answer came, as may happen when the coupler restarts at once"),
        Ok(()) => {}
    }
    std::thread::sleep(GOING_DOWN);
    ensure!(
        coupler.recovers(),
        "{name} has not come back within {} s; if its address or mode has changed, so must the configuration",
        RECOVERY_LIMIT.as_secs()
    );
    Ok(())
}
