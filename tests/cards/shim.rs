//! The program on a libpcsclite that misbehaves on demand. See `race_shim.c`.

use std::process::Command;

use ccid_bridge::reader::control_socket::DRIVER_SOCKET_VARIABLE;

use crate::bench::*;
use crate::common::*;

/// The program on a libpcsclite that has the race of version 2.5, and that logs its calls.
pub fn racing(line: &str) -> Command {
    let shim = folder().join("race.so");
    if !shim.exists() {
        let flags = ["-ldl", "-I/usr/include/PCSC"];
        compile_library("race.so", include_str!("race_shim.c"), &flags);
    }
    let mut command = command(line);
    command.env("LD_PRELOAD", shim);
    command.env("SHIM_LOG", write_public("calls", ""));
    command
}

pub fn calls(name: &str) -> usize {
    text(&saved("calls")).matches(name).count()
}

#[test]
fn a_connect_that_gives_no_protocol_is_made_again() {
    isolated(|| {
        let _bench = Bench::with("classic-1k --uid 01020304");
        for line in [
            "card info --json",
            "apdu --json FFCA000000",
            "watch --count 1",
        ] {
            let mut program = racing(line);
            program.env("SHIM_NO_PROTOCOL", "1");
            let output = program
                .env(DRIVER_SOCKET_VARIABLE, "/nonexistent")
                .output()
                .unwrap();
            assert!(text(&output.stdout).contains("01020304"), "{output:?}");
            assert!(!text(&output.stderr).contains("panicked"), "{output:?}");
            assert_eq!((calls("no protocol"), calls("connect")), (1, 2), "{line}");
        }
    });
}
