//! The rig for end-to-end tests: simulated couplers, a real pcscd with the real
//! library, perhaps the daemon, and a real PC/SC client.

#![allow(clippy::unwrap_used, missing_debug_implementations)]

mod apdus;
mod client;
pub mod driver;
pub mod machine;
mod process;
mod rig;
mod ser2net;
pub mod site;

use std::time::{Duration, Instant};

pub use apdus::*;
pub use client::*;
pub use process::*;
pub use rig::*;
pub use ser2net::*;

/// How long a test waits for something that must happen. It only bounds a
/// failure; no test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let end = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < end, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Makes `fn case(Setup)` a test on each of the named links, in both modes.
#[macro_export]
macro_rules! cases {
    ($($case:ident: $($link:ident)+;)+) => {$(
        mod $case {
            $crate::cases!(@mode in_pcscd InPcscd $case $($link)+);
            $crate::cases!(@mode in_daemon InDaemon $case $($link)+);
        }
    )+};
    (@mode $module:ident $mode:ident $case:ident $($link:ident)+) => {
        mod $module {$(
            #[test]
            fn $link() {
                use $crate::{Link, Mode, Setup, isolated};
                isolated(|| super::super::$case(Setup { link: Link::$link(), mode: Mode::$mode }));
            }
        )+}
    };
}
