//! `ccid-bridge serve`.

use std::path::Path;

use anyhow::Result;
use ccid_bridge::config::Config;
use ccid_bridge::daemon;
use ccid_bridge::reader::runtime::ReaderRuntime;

pub fn run(path: &Path) -> Result<()> {
    let config = Config::load(path)?;
    let set_log = super::log_to_stderr(config.log);
    // A task that panicked would leave its reader dead; systemd restarts a dead daemon.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("internal error: {panic}");
        std::process::exit(1);
    }));
    Ok(ReaderRuntime::new()?.run(daemon::serve(path, config, set_log))?)
}
