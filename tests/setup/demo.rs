//! `demo` as an ordinary user runs it.

use std::process::Command;

use ccid_bridge::pcsc::private::NOBODY;

use crate::common::*;
use crate::machine::*;

tests! { on_a_bare_machine:
    the_demo_needs_no_root_and_leaves_nothing_behind
}

fn the_demo_needs_no_root_and_leaves_nothing_behind() {
    // Where any user can reach it.
    shell("mkdir -p /run/copy; mkdir -m 1777 /run/tmp");
    std::fs::copy(PROGRAM, "/run/copy/ccid-bridge").unwrap();
    let as_a_user = match has_other_users() {
        true => format!("setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"),
        false => "unshare --map-user=1000 --map-group=1000".into(),
    };
    for preparation in ["true", "mkdir -m 555 /run/pcscd"] {
        shell(preparation);
        let traces = || {
            shell(
                "find /run /etc/reader.conf.d | sort; cat /proc/[0-9]*/comm | grep -c -e pcscd -e ccid-bridge || true",
            )
        };
        let before = traces();
        let script = format!("TMPDIR=/run/tmp {as_a_user} /run/copy/ccid-bridge demo");
        let ran = Ran::of(Command::new("sh").args(["-c", &script])).exits(0);
        assert_eq!(ran.stdout.matches(" 90 00\n").count(), 2, "{ran:?}");
        assert_eq!((ran.stderr, traces()), (String::new(), before));
    }
}
