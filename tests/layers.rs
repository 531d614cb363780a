//! The two rules about the code's layout that the compiler does not keep by itself.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::process::Command;

use ccid_bridge_rig::run;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_library_holds_only_the_crates_of_the_drivers_folder() {
    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--frozen", "--edges=normal", "--prefix=none"]);
    let crates = run(tree.arg("--package=ccid-bridge-ifd").current_dir(ROOT));
    let ours: BTreeSet<&str> = crates
        .lines()
        .filter_map(|line| line.split_once(ROOT)?.1.split(')').next())
        .collect();
    let expected = ["core", "ifd", "proto", "text"].map(|name| format!("/crates/driver/{name}"));
    assert_eq!(ours, expected.iter().map(String::as_str).collect());
}

/// The compiler refuses it wherever it is not allowed by name. docs/reference/security.md gives these places.
#[test]
fn unsafe_code_is_confined() {
    let mut grep = Command::new("grep");
    grep.args(["-rl", "unsafe_code", "src", "crates/driver", "crates/tools"]);
    let files = run(grep.current_dir(ROOT));
    let outside_the_abi: BTreeSet<&str> = files
        .lines()
        .filter(|file| !file.starts_with("crates/driver/ifd/"))
        .collect();
    let expected = [
        "crates/driver/core/src/link/tty.rs",
        "crates/driver/core/src/link/watched.rs",
        "crates/driver/core/src/reader/control_socket/build.rs",
        "src/cli/child_signal.rs",
    ];
    assert_eq!(outside_the_abi, expected.into());
}
