//! The tokio runtime that readers run on, in pcscd and in the program alike.

use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

/// The name of every thread of ours begins with this.
pub const THREAD_NAME: &str = "ccid-bridge";
/// How long the end waits for a helper thread. Only a name lookup or a USB
/// adapter that hangs will outlast it.
const HELPER_LIMIT: Duration = Duration::from_millis(100);
const MAX_HELPERS: usize = 4096;

/// A runtime in which one thread runs all the tasks. Nothing on that thread may block.
#[derive(Debug)]
pub struct ReaderRuntime(Runtime);

impl ReaderRuntime {
    pub fn new() -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder
            .enable_all()
            .thread_name(format!("{THREAD_NAME}-io"))
            // Each reader may have a lookup or a port that hangs, and must hold up no other.
            .max_blocking_threads(MAX_HELPERS)
            // Helpers are rare, and an idle one would only wake the process to end.
            .thread_keep_alive(Duration::ZERO);
        builder.build().map(Self)
    }

    pub fn handle(&self) -> tokio::runtime::Handle {
        self.0.handle().clone()
    }

    /// Runs `future` to its end, and then shuts the runtime down.
    pub fn run<T>(self, future: impl Future<Output = T>) -> T {
        let result = self.0.block_on(future);
        self.0.shutdown_timeout(HELPER_LIMIT);
        result
    }
}
