//! `ccid-bridge serve`.

use std::path::Path;

use anyhow::Result;
use ccid_bridge::config::applied::Startup;
use ccid_bridge::reader::runtime::ReaderRuntime;
use ccid_bridge::{daemon, logging};

pub fn run(path: &Path) -> Result<()> {
    super::log_to_stderr();
    let startup = Startup::load(path)?;
    logging::set_filter(startup.config.log);
    // A task that panicked would leave its reader dead; systemd restarts a dead daemon.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("internal error: {panic}");
        logging::finish(None);
        std::process::exit(1);
    }));
    Ok(ReaderRuntime::new()?.run(daemon::serve(path, startup))?)
}
