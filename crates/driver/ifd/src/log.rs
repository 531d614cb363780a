//! Sends the log's lines to pcscd's log. Its standard error may be /dev/null.
//!
//! `log_msg` writes with `printf` and `fflush`, or with `syslog`. A thread that blocks in `fflush`
//! holds the lock on `stdout` and leaves its line in the buffer, and `exit` would wait for both. So
//! the writer waits for room before it calls. `exit` needs no lock of `syslog`'s.

use std::ffi::{CString, c_char, c_int};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{LazyLock, Once};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use parking_lot::Mutex;
use tracing::Level;

use crate::logging::{self, Line};

type LogMsg = unsafe extern "C" fn(priority: c_int, format: *const c_char, ...);

/// The signal that frees a stuck writer. No host uses it, and by default it is ignored.
const INTERRUPTION: Signal = Signal::SIGURG;

/// pcscd's `log_msg` is looked up rather than linked, so that a host without it can load the library.
static LOG_MSG: LazyLock<Option<LogMsg>> = LazyLock::new(|| {
    // SAFETY: the name is a C string. pcsc-lite's debuglog.h declares the symbol
    // with this signature, and a null pointer is `None`.
    unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"log_msg".as_ptr());
        std::mem::transmute::<*mut libc::c_void, Option<LogMsg>>(symbol)
    }
});

/// The thread that is inside `log_msg`.
static WRITER: Mutex<Option<libc::pthread_t>> = Mutex::new(None);

pub fn start() {
    static START: Once = Once::new();
    START.call_once(|| {
        // The subscriber and the hook are private to this library's copies of tracing and std.
        logging::start(write);
        std::panic::set_hook(Box::new(|panic| tracing::error!("internal error: {panic}")));
        // SAFETY: `finish` cannot unwind, and the library is never unmapped. It is
        // registered before the handler that closes the readers, so it runs after that one.
        unsafe { libc::atexit(finish) };
    });
}

fn write(line: &Line) {
    let text = format!("ccid-bridge: {}", line.text);
    let c_text = CString::new(text.as_str());
    let (Some(log_msg), Ok(c_text)) = (*LOG_MSG, c_text) else {
        let _ = writeln!(io::stderr(), "{text}");
        return;
    };
    // pcscd has DEBUG, INFO and ERROR as 0, 1 and 2, and shows only the last by default.
    let priority = match line.level {
        Some(Level::DEBUG | Level::TRACE) => 0,
        Some(Level::INFO) => 1,
        _ => 2,
    };
    await_room();
    let _ = SigSet::from(INTERRUPTION).thread_unblock();
    // SAFETY: it has no precondition.
    *WRITER.lock() = Some(unsafe { libc::pthread_self() });
    // SAFETY: the format takes exactly the one C string that follows it.
    unsafe { log_msg(priority, c"%s".as_ptr(), c_text.as_ptr()) };
    *WRITER.lock() = None;
}

/// Waits until standard output has room. pcscd cuts a line at 2 KiB, which a pipe or socket that
/// has any room takes at once.
fn await_room() {
    let stdout = io::stdout();
    let mut output = [PollFd::new(stdout.as_fd(), PollFlags::POLLOUT)];
    while poll(&mut output, PollTimeout::NONE) == Err(Errno::EINTR) {}
}

/// Writes the last lines at exit, and makes sure that the writer cannot keep pcscd from ending.
extern "C" fn finish() {
    extern "C" fn do_nothing(_: c_int) {}
    logging::finish(None);
    // If another writer took the room first, ours is stuck. The signal makes it write again, to nowhere.
    let writer = WRITER.lock();
    if let Some(thread) = *writer
        && let Ok(nowhere) = File::options().write(true).open("/dev/null")
        && nix::unistd::dup2_stdout(nowhere).is_ok()
    {
        // SAFETY: the handler touches nothing, and the thread cannot end while `WRITER` is locked.
        unsafe {
            let _ = signal(INTERRUPTION, SigHandler::Handler(do_nothing));
            libc::pthread_kill(thread, INTERRUPTION as c_int);
        }
    }
}
