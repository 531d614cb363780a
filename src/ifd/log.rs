//! Sends tracing events to pcscd's log. Its standard error may be /dev/null.

use std::ffi::{CString, c_char, c_int};
use std::io::{self, Write};
use std::sync::{LazyLock, Once, OnceLock};

use nix::libc;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::logging::LogFilter;

type LogMsg = unsafe extern "C" fn(priority: c_int, format: *const c_char, ...);

/// Looked up rather than linked, so that a host without it can load the library.
static LOG_MSG: LazyLock<Option<LogMsg>> = LazyLock::new(|| {
    // SAFETY: the name is a C string. pcsc-lite's debuglog.h declares the symbol
    // with this signature, and a null pointer is `None`.
    unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"log_msg".as_ptr());
        std::mem::transmute::<*mut libc::c_void, Option<LogMsg>>(symbol)
    }
});

/// Set by the first reader that opens; until then, warnings and errors pass.
static FILTER: OnceLock<Targets> = OnceLock::new();

pub fn start(filter: Option<LogFilter>) {
    static START: Once = Once::new();
    START.call_once(|| {
        let enabled = |event: &Metadata<'_>| match FILTER.get() {
            Some(targets) => targets.would_enable(event.target(), event.level()),
            None => *event.level() <= Level::WARN,
        };
        let lines = tracing_subscriber::fmt::layer()
            .without_time()
            .with_level(false)
            .with_target(false)
            .with_writer(Pcscd);
        // Both are private to this library's copy of tracing and of std.
        let subscriber = tracing_subscriber::registry()
            .with(filter_fn(enabled))
            .with(lines);
        let _ = tracing::subscriber::set_global_default(subscriber);
        std::panic::set_hook(Box::new(|panic| tracing::error!("internal error: {panic}")));
    });
    if let Some((targets, complaint)) = filter.map(LogFilter::targets)
        && FILTER.set(targets).is_ok()
    {
        tracing::callsite::rebuild_interest_cache();
        complaint
            .into_iter()
            .for_each(|complaint| tracing::warn!("{complaint}"));
    }
}

struct Pcscd;

impl MakeWriter<'_> for Pcscd {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line { priority: 2 }
    }

    /// pcscd has DEBUG, INFO and ERROR as 0, 1 and 2, and shows only the last by default.
    fn make_writer_for(&self, event: &Metadata<'_>) -> Line {
        let priority = match *event.level() {
            Level::ERROR | Level::WARN => 2,
            Level::INFO => 1,
            _ => 0,
        };
        Line { priority }
    }
}

struct Line {
    priority: c_int,
}

impl Write for Line {
    /// The subscriber writes each event in one piece.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let line = format!("ccid-bridge: {}", String::from_utf8_lossy(bytes).trim());
        match (*LOG_MSG, CString::new(line.as_str())) {
            // SAFETY: the format takes exactly the one C string that follows it.
            (Some(log_msg), Ok(line)) => unsafe {
                log_msg(self.priority, c"%s".as_ptr(), line.as_ptr());
            },
            _ => writeln!(io::stderr(), "{line}")?,
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
