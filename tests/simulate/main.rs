//! `ccid-bridge simulate -- COMMAND`, its orders and scripts, and the example gates.

#![allow(clippy::unwrap_used)]

mod cards;
mod gates;
mod machines;
mod orders;
mod processes;
mod recordings;
mod scripts;

use ccid_bridge_rig::{self as common, machine};

use std::path::Path;
use std::process::Command;

use common::*;
use machine::Ran;

/// Bash in `folder()`, where `ccid-bridge` is the program under test.
fn bash(script: &str) -> Command {
    let own = Path::new(PROGRAM).parent().unwrap().display();
    let mut command = Background::command("bash");
    command.args(["-euo", "pipefail", "-c", script]);
    command.env("PATH", format!("{own}:{}", std::env::var("PATH").unwrap()));
    command.current_dir(folder());
    command
}

/// Runs a script inside `simulate`. In it, `order` and `apdu` are ours.
fn inside(options: &str, script: &str) -> Ran {
    let short = r#"order() { ccid-bridge order "$@"; }; apdu() { ccid-bridge apdu "$@"; }"#;
    let line = format!("exec ccid-bridge simulate {options} -- bash -euo pipefail -c \"$0\"");
    Ran::of(bash(&line).arg(format!("{short}\n{script}")))
}
