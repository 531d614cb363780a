//! `ccid-bridge serve`.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use ccid_bridge::config::Config;
use ccid_bridge::daemon;

/// A name lookup that hangs must not keep the process from ending.
const HELPER_LIMIT: Duration = Duration::from_millis(500);

pub fn run(path: &Path) -> Result<()> {
    let config = Config::load(path)?;
    let set_log = super::log_to_stderr(config.log);
    // A task that panicked would leave its reader dead; systemd restarts a dead daemon.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("internal error: {panic}");
        std::process::exit(1);
    }));
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        // Helpers are rare, and an idle one would only wake the daemon to end.
        .thread_keep_alive(Duration::ZERO)
        .build()?;
    let result = runtime.block_on(daemon::serve(path, config, set_log));
    runtime.shutdown_timeout(HELPER_LIMIT);
    Ok(result?)
}
