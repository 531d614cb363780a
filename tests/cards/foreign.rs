//! A reader on a driver that is not ours, as a USB reader is.

use std::process::Command;

use crate::bench::*;
use crate::common::*;

#[test]
fn the_commands_work_with_a_twn4_on_another_driver() {
    isolated(|| {
        let headers = run(Command::new("pkg-config").args(["--cflags", "libpcsclite"]));
        let flags: Vec<_> = headers
            .split_whitespace()
            .chain(["-Wno-unused-parameter"])
            .collect();
        let driver = compile_library("twn4", include_str!("files/twn4.c"), &flags);
        let (mut rig, name) = (Rig::prepare(""), "Elatec TWN4 SmartCard NFC");
        let entry = format!(
            "FRIENDLYNAME \"{name}\"\nDEVICENAME /dev/null\nLIBPATH {}\n",
            driver.display()
        );
        write_public("reader.conf", entry);
        rig.start_pcscd();
        Client::new(name, 0).await_card();

        assert_eq!(cli("card info --json").json()["uid"], "01020304");
        piped(
            "card write 4 --file - --key FFFFFFFFFFFF",
            b"0123456789abcdef",
        )
        .ok();
        let info = cli("reader info --json").json();
        assert_eq!([&info["vendor"], &info["dialect"]], ["ELATEC", "twn4"]);
        cli("reader info --dialect springcard").ends(0, "set ifdDriverOptions");
        cli("reader beep --dialect springcard").fails("the driver offers no escapes");
    });
}
