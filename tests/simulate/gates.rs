//! Both example gates under examples/test_gate.py.

use std::path::Path;
use std::process::Command;

use crate::common::*;
use crate::inside;
use crate::machine::{Ran, read};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");

fn python() -> String {
    format!("/usr/bin/python3 '{EXAMPLES}/gate.py'")
}

fn rust() -> String {
    let gate = Path::new(PROGRAM).with_file_name("examples/gate");
    assert!(gate.exists(), "run `cargo build --examples` first");
    format!("'{}'", gate.display())
}

fn pytest(options: &str, gate: &str, more: &str) -> Ran {
    let pytest = "/usr/bin/python3 -B -m pytest -p no:cacheprovider --basetemp=pytest";
    let script = format!("GATE=\"{gate}\" {pytest} '{EXAMPLES}' {more}");
    inside(&format!("--label Gate {options} --escapes safe"), &script).exits(0)
}

fn passes_every_test(options: &str, gate: &str) {
    let options = format!("--slots 2 {options}");
    pytest(&options, gate, "").prints(" 13 passed");
}

fn survives_every_fault(gate: &str) {
    passes_every_test("", gate);
}

/// pyscard opens libpcsclite by name, so the shim takes that name and the real one another.
fn racing_libpcsclite() {
    let found = run(Command::new("cc").arg("-print-file-name=libpcsclite.so.1"));
    let mut real = std::fs::read(found.trim()).unwrap();
    let name = real.windows(17).position(|it| it == b"libpcsclite.so.1\0");
    real[name.unwrap()..][..11].copy_from_slice(b"libpcscreal");
    let real = write_public("libpcscreal.so.1", real);
    let flags = [
        "-I/usr/include/PCSC",
        "-Wl,--no-as-needed",
        real.to_str().unwrap(),
        "-ldl",
    ];
    compile_library(
        "libpcsclite.so.1",
        include_str!("../cards/race_shim.c"),
        &flags,
    );
}

/// The second reader is for the wait that hangs.
fn survives_the_race_of_libpcsclite(gate: &str) {
    racing_libpcsclite();
    let (folder, log) = (folder(), write_public("calls", ""));
    let gate = format!(
        "env LD_LIBRARY_PATH={} SHIM_LOG={} {gate}",
        folder.display(),
        log.display()
    );
    passes_every_test("--label Other", &gate);
    for garbled in ["unsupported", "unknown reader", "unknown state"] {
        assert!(read(&log).contains(garbled), "{garbled}");
    }
}

fn beeps_on_every_kind_of_reader(gate: &str) {
    pytest("--model M519", gate, "-k beep").prints(" 2 passed");
    pytest("--model M519", gate, "-k buzzer").prints(" 1 passed");
    pytest("--framing ufr", gate, "-k short_beep").prints(" 1 passed");
}

macro_rules! for_both {
    ($($case:ident)+) => {$(
        mod $case {
            #[test]
            fn python() {
                crate::common::isolated(|| super::$case(&super::python()));
            }
            #[test]
            fn rust() {
                crate::common::isolated(|| super::$case(&super::rust()));
            }
        }
    )+};
}
for_both!(survives_every_fault survives_the_race_of_libpcsclite beeps_on_every_kind_of_reader);

#[test]
fn the_rust_gate_outlives_a_handle_with_no_protocol() {
    isolated(|| {
        racing_libpcsclite();
        let script = format!(
            "ccid-bridge order insert ntag213
            exec 3< <(LD_LIBRARY_PATH={} SHIM_LOG={} SHIM_NO_PROTOCOL=1 exec {} Gate)
            trap \"kill $!\" EXIT
            head -2 <&3
            ccid-bridge order insert ntag213
            head -1 <&3",
            folder().display(),
            write_public("calls", "").display(),
            rust()
        );
        let ran = inside("--label Gate", &script).exits(0);
        ran.prints("tap again").prints("open, 9 left");
    });
}

#[test]
fn the_readmes_lines_work() {
    isolated(|| {
        let lines = include_str!("../../README.md").lines();
        let lines = Vec::from_iter(lines.filter(|it| it.starts_with("ccid-bridge simulate")));
        let script = format!("cp -r '{EXAMPLES}' .\n{}", lines.join("\n"));
        let ran = Ran::of(&mut crate::bash(&script)).exits(0);
        ran.prints("NTAG213").prints(" 13 passed");
    });
}
