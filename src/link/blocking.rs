//! System calls that can hang and cannot be cancelled, kept off the thread that readers share.

use std::io;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;

/// Runs one call at a time. One that hangs is awaited again, rather than joined
/// by another thread at each attempt.
#[derive(Debug)]
pub struct BlockingCall<T>(Option<JoinHandle<io::Result<T>>>);

impl<T> Default for BlockingCall<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Send + 'static> BlockingCall<T> {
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
