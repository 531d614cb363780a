//! System calls that can hang and cannot be cancelled, kept off the thread that readers share.

use std::io;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;

/// Runs one call at a time. One that hangs is awaited again, rather than joined
/// by another thread at each attempt.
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

    /// After `limit` it fails with the text `overdue`, and the call goes on.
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
    /// A result that nobody has fetched may be an open port.
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(drop_elsewhere);
    }
}

/// For a value whose drop may block.
pub fn drop_elsewhere(value: impl Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn_blocking(|| drop(value));
    }
}
