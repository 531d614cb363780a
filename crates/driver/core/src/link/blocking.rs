//! Runs a system call that can hang on a helper thread, so that the thread that readers share goes on.
//!
//! This is tokio's `spawn_blocking` with a timeout. Such a call cannot be cancelled, and tokio alone
//! would start one more thread for each retry, so the call that is still running is remembered.

use std::io;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;

/// Runs one call at a time. If that call hangs, the next attempt waits for it again.
#[derive(Debug)]
pub struct BlockingCall<T: Send + 'static>(Option<JoinHandle<io::Result<T>>>);

impl<T: Send + 'static> Default for BlockingCall<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Send + 'static> BlockingCall<T> {
    /// Whether the next `run` would await an earlier call.
    pub fn is_under_way(&self) -> bool {
        self.0.is_some()
    }

    /// Fails with the text `overdue` after `limit`, while the call goes on.
    /// If an earlier call is still under way, this returns its result and `call` is not made.
    pub async fn run(
        &mut self,
        limit: Duration,
        overdue: &str,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let running = self.0.get_or_insert_with(|| spawn_blocking(call));
        let joined = timeout(limit, running).await;
        let joined = joined.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, overdue))?;
        self.0 = None;
        joined?
    }
}

impl<T: Send + 'static> Drop for BlockingCall<T> {
    /// Drops the result on a helper thread, since it may be an open port.
    fn drop(&mut self) {
        if let Some(call) = self.0.take() {
            drop_elsewhere(call);
        }
    }
}

/// Drops a value on a helper thread, since its drop may block. Outside a runtime it is dropped here.
pub fn drop_elsewhere(value: impl Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn_blocking(|| drop(value));
    }
}
