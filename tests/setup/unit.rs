//! The systemd unit and the udev example, as systemd's own tools see them.

use std::process::Command;

use crate::machine::*;

tests! { on_a_bare_machine:
    the_installed_unit_verifies_and_scores_at_most_2_5
}

fn the_installed_unit_verifies_and_scores_at_most_2_5() {
    bridge("install").exits(0);
    let analyze = |arguments: &[&str]| {
        let unit = "/usr/local/lib/systemd/system/ccid-bridge.service";
        Ran::of(Command::new("systemd-analyze").args(arguments).arg(unit)).exits(0)
    };
    let verified = analyze(&["verify"]);
    assert!(!(verified.stdout + &verified.stderr).contains("ccid-bridge"));
    // The threshold is in tenths.
    analyze(&["security", "--offline=true", "--threshold=25"]).prints("Overall exposure level");
}
