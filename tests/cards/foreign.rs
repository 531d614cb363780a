//! A reader on a driver that is not ours, as a USB reader is.

use std::process::Command;

use crate::bench::*;
use crate::common::*;

fn start(name: &str, source: &str) -> Rig {
    let headers = run(Command::new("pkg-config").args(["--cflags", "libpcsclite"]));
    let flags: Vec<_> = headers
        .split_whitespace()
        .chain(["-Wno-unused-parameter"])
        .collect();
    let (driver, mut rig) = (compile_library("driver", source, &flags), Rig::prepare(""));
    write_public("reader.conf", reader_conf_entry(name, "/dev/null", &driver));
    rig.start_pcscd();
    rig
}

#[test]
fn a_springcore_reader_on_usb_is_told_by_its_ids() {
    isolated(|| {
        let source = concat!(
            "#define IFDHControl control\n",
            include_str!("files/puck.c"),
            include_str!("files/puck-signals.c"),
        );
        let _rig = start("SpringCard Puck", source);
        cli("reader beep").ok();
        cli("reader beep 1").fails("SpringCard Puck");
    });
}

#[test]
fn the_commands_work_with_a_twn4_on_another_driver() {
    isolated(|| {
        let name = "Elatec TWN4 SmartCard NFC";
        let source = concat!(
            "#define IFDHTransmitToICC converse\n",
            include_str!("files/twn4.c"),
            include_str!("files/twn4-wipe.c"),
        );
        let _rig = start(name, source);
        Client::new(name, 0).await_card();

        assert_eq!(cli("card info --json").json()["uid"], "01020304");
        piped(
            "card write 4 --file - --raw --key FFFFFFFFFFFF",
            b"0123456789abcdef",
        )
        .ok();
        let info = cli("reader info --json").json();
        assert_eq!([&info["vendor"], &info["dialect"]], ["ELATEC", "twn4"]);
        cli("reader info --dialect springcard").ends(0, "set ifdDriverOptions");
        cli("reader beep --dialect springcard").fails("the driver offers no escapes");
    });
}
