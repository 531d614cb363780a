//! SIGCHLD, which a program inherits as ignored if its parent ignores it. The kernel then
//! discards each child's exit status without a signal, so a wait for a child fails or never ends.

#![allow(unsafe_code)]

use nix::sys::signal::{SigHandler, Signal, signal};

/// Returns whether it was ignored before.
pub fn set_ignored(is_ignored: bool) -> bool {
    let action = if is_ignored {
        SigHandler::SigIgn
    } else {
        SigHandler::SigDfl
    };
    // SAFETY: Neither action runs any code, and the earlier one is only compared.
    let earlier = unsafe { signal(Signal::SIGCHLD, action) };
    matches!(earlier, Ok(SigHandler::SigIgn))
}
