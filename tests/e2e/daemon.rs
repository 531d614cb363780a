//! What only the daemon does. Every other case runs through it as well.

use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};

use nix::sys::signal::Signal;

use crate::common::*;

const START: &str = "00 09 00000000 01 00 0000 00";

fn in_daemon() -> Setup {
    Setup::in_daemon(Link::binary())
}

fn connect(rig: &Rig) -> UnixStream {
    let stream = UnixStream::connect(rig.config.socket_path("reader")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Returns the header of the answer.
fn ask(mut stream: &UnixStream, command: &str) -> [u8; 11] {
    stream.write_all(&hex(command)).unwrap();
    let mut header = [0; 11];
    stream.read_exact(&mut header).unwrap();
    stream.read_exact(&mut vec![0; header[2].into()]).unwrap();
    header
}

#[test]
fn the_daemon_may_start_after_pcscd_and_be_killed() {
    isolated(|| {
        let coupler = in_daemon().coupler("reader");
        coupler.order("insert");
        let mut rig = Rig::prepare(&coupler.table());
        rig.start_pcscd();
        let client = rig.client("reader", 0);
        for mark in 0..3 {
            client.await_empty();
            rig.start_daemon();
            client.await_card();
            let card = client.connect();
            card.assert_echoes(mark);
            rig.daemon().stop(Signal::SIGKILL);
            card.assert_removed();
        }
        rig.await_pcscd_log("is ccid-bridge.service running?");
    });
}

#[test]
fn the_driver_sends_nothing_of_its_own_that_the_daemon_refuses() {
    isolated(|| {
        let (coupler, rig, client) = in_daemon().with_card();
        let card = client.connect().into_card();
        assert!(card.disconnect(pcsc::Disposition::UnpowerCard).is_ok());
        assert!(!coupler.is_powered(0));
        client.connect().assert_echoes(1);
        assert_eq!(rig.status("reader").last_error, None);
    });
}

#[test]
fn a_daemon_killed_during_an_apdu_fails_it_for_good() {
    isolated(|| {
        let (coupler, mut rig, client) = in_daemon().with_card();
        let card = client.connect();
        coupler.order("fault endless");
        let caller = std::thread::spawn(move || card.send(&marked(1)));
        eventually("the APDU runs", || coupler.stats().apdus == 1);
        rig.daemon().stop(Signal::SIGKILL);
        assert!(caller.join().unwrap().is_err());
        client.await_empty();
        rig.start_daemon();
        client.await_card();
        client.connect().assert_echoes(2);
        assert_eq!(coupler.stats().apdus, 2);
    });
}

#[test]
fn an_apdu_that_failed_while_the_daemon_was_stalled_never_runs() {
    isolated(|| {
        let (coupler, mut rig, client) = in_daemon().with_card();
        let card = client.connect();
        rig.daemon().signal(Signal::SIGSTOP);
        let stat = format!("/proc/{}/stat", rig.daemon().pid());
        eventually("it has stopped", || {
            std::fs::read_to_string(&stat).unwrap().contains(") T ")
        });
        assert!(card.send(&marked(1)).is_err());
        client.await_empty();
        rig.daemon().signal(Signal::SIGCONT);
        client.await_card();
        client.connect().assert_echoes(2);
        let apdus: Vec<_> = coupler.journal().into_iter().map(|run| run.apdu).collect();
        // The daemon reads the UID before it powers a card off.
        assert_eq!(apdus, [hex("FF CA 00 00 00"), marked(2)]);
    });
}

#[test]
fn when_pcscd_dies_its_card_is_powered_down_its_reply_dropped_and_the_link_kept() {
    isolated(|| {
        let (coupler, mut rig, client) = in_daemon().with_card();
        let card = client.connect();
        let caller = std::thread::spawn(move || card.send(&hex("FF FD 05 02 00")));
        eventually("the APDU runs", || coupler.stats().apdus == 1);
        rig.pcscd().stop(Signal::SIGKILL).unwrap();
        assert!(caller.join().unwrap().is_err());
        eventually("the card is powered down", || !coupler.is_powered(0));
        assert_eq!(rig.status("reader").client_attached, Some(false));

        rig.start_pcscd();
        let client = rig.client("reader", 0);
        client.await_card();
        client.connect().assert_echoes(1);
        rig.pcscd().stop(Signal::SIGINT).unwrap();
        eventually("the card is powered down again", || !coupler.is_powered(0));
        assert_eq!((coupler.stats().starts, coupler.stats().stops), (1, 0));
    });
}

#[test]
fn other_clients_cannot_disturb_the_one_in_service() {
    isolated(|| {
        let (coupler, rig, client) = in_daemon().with_card();
        let card = client.connect();
        let _silent: Vec<UnixStream> = (0..100).map(|_| connect(&rig)).collect();
        assert_eq!(
            ask(&connect(&rig), START)[10],
            0xFF,
            "a second start is refused"
        );
        assert_eq!(
            ask(&connect(&rig), "02 63 00000000 00 00 000000")[10],
            0xFD,
            "so is a power-off"
        );
        ask(&connect(&rig), "00 09 00000000 00 00 0000 00");
        connect(&rig).write_all(&[0x55; 1000]).unwrap();
        // This one asks and asks, and never reads.
        let deaf = connect(&rig);
        let question = hex("00 06 00000000 02 00 0000 00").repeat(1000);
        let flood =
            std::thread::spawn(move || (0..1000).any(|_| (&deaf).write_all(&question).is_err()));
        while !flood.is_finished() {
            card.assert_echoes(1);
        }
        assert!(flood.join().unwrap(), "it is dropped");
        card.assert_echoes(2);
        assert_eq!(coupler.stats().power_offs, 0);
    });
}

#[test]
fn a_client_that_holds_the_reader_and_is_stuck_gives_way() {
    isolated(|| {
        let coupler = in_daemon().coupler("reader");
        coupler.order("insert");
        let mut rig = Rig::prepare(&coupler.table());
        rig.start_daemon();
        let stuck = connect(&rig);
        assert_eq!(ask(&stuck, START)[10], 0x01);
        assert_eq!(
            ask(&stuck, "02 6F 04000000 00 00 000000 80000000")[8],
            0x41,
            "it has not powered the card"
        );
        ask(&stuck, "02 62 00000000 00 01 000000");
        rig.start_pcscd();
        rig.client("reader", 0).await_card();
        rig.await_pcscd_log("the daemon serves another pcscd");
        let apdus: Vec<_> = coupler.journal().into_iter().map(|run| run.apdu).collect();
        // The daemon reads the UID before it powers a card off.
        assert_eq!(apdus, [hex("FF CA 00 00 00")]);
        assert_eq!(coupler.stats().power_offs, 1);
    });
}

/// Only root can be two users. `make test` runs this too when it is root.
#[test]
#[ignore = "needs root"]
fn a_user_is_refused_until_the_configuration_names_it() {
    isolated(|| {
        let coupler = in_daemon().coupler("reader");
        coupler.order("insert");
        let mut rig = Rig::prepare(&coupler.table());
        let allowing = std::fs::read_to_string(folder().join("config.toml")).unwrap();
        write_public("config.toml", allowing.replace("[65534]", "[\"daemon\"]"));
        rig.start_all();
        let client = rig.client("reader", 0);
        rig.await_log("refused user 65534");
        client.await_empty();
        assert!(!coupler.is_powered(0));
        write_public("config.toml", allowing.replace("[65534]", "[\"nobody\"]"));
        rig.daemon().signal(Signal::SIGHUP);
        client.await_card();
        assert_eq!(rig.log().matches("refused user").count(), 1);
    });
}

#[test]
fn a_reload_touches_only_what_changed_and_a_bad_file_touches_nothing() {
    isolated(|| {
        let [kept, changed, removed, added] =
            ["kept", "changed", "removed", "added"].map(|name| in_daemon().coupler(name));
        for coupler in [&kept, &changed, &removed, &added] {
            coupler.order("insert");
        }
        let mut rig = Rig::prepare(
            &[
                kept.table(),
                changed.table(),
                removed.table(),
                added.table(),
            ]
            .concat(),
        );
        rig.start_pcscd();
        let client = rig.client("kept", 0);
        rig.configure(&[kept.table(), changed.table(), removed.table()].concat());
        rig.start_daemon();
        client.await_card();
        let card = client.connect();
        rig.client("removed", 0).await_card();
        rig.client("changed", 0).await_card();

        rig.configure(&(kept.table() + "buad = 9600\n"));
        rig.daemon().signal(Signal::SIGHUP);
        rig.await_log("the old configuration stays in force");
        assert!(
            rig.log()
                .contains("config.toml:8: reader kept: unknown key")
        );
        assert_eq!((removed.stats().stops, changed.stats().stops), (0, 0));

        let relabelled = kept.table() + "label = \"New\"\n";
        rig.configure(
            &[
                relabelled,
                changed.table().replace("full", "half"),
                added.table(),
            ]
            .concat(),
        );
        rig.daemon().signal(Signal::SIGHUP);
        rig.client("added", 0).await_card();
        rig.client("removed", 0).await_empty();
        eventually("the new mode is in force", || {
            changed.stats().mode == Some("half")
        });
        assert!(removed.stats().mode.is_none() && !rig.config.socket_path("removed").exists());
        card.assert_echoes(1);
        assert_eq!(kept.stats().starts, 1);
    });
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    isolated(|| {
        let (_coupler, _rig, client) = in_daemon().with_card();
        let card = client.connect();
        let second = program(&["serve"]).output().unwrap();
        assert_eq!(second.status.code(), Some(1));
        assert!(text(&second.stderr).contains("another daemon serves it"));
        card.assert_echoes(1);
    });
}

#[test]
fn it_keeps_systemd_informed_and_opens_no_network_port() {
    isolated(|| {
        let coupler = in_daemon().coupler("reader");
        let systemd = UnixDatagram::bind(folder().join("notify")).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let expect = |wanted: &str| {
            let mut buffer = [0; 200];
            eventually(wanted, || {
                let length = systemd.recv(&mut buffer).unwrap();
                text(&buffer[..length]).contains(wanted)
            });
        };
        let rig = Rig::prepare(&coupler.table());
        let mut command = Background::command("sh");
        command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" serve", PROGRAM]);
        command
            .env("NOTIFY_SOCKET", folder().join("notify"))
            .env("WATCHDOG_USEC", "400000");
        let mut daemon = Background::spawn("daemon", &mut command);
        expect("READY=1");
        assert!(rig.config.socket_path("reader").exists());
        expect("WATCHDOG=1");
        expect("WATCHDOG=1");

        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap();
        let targets = descriptors.filter_map(|fd| std::fs::read_link(fd.unwrap().path()).ok());
        let inodes: Vec<String> = targets
            .filter_map(|target| Some(target.to_str()?.strip_prefix("socket:[")?.replace(']', "")))
            .collect();
        assert!(!inodes.is_empty());
        for table in ["tcp", "tcp6", "udp", "udp6"] {
            let table = std::fs::read_to_string(format!("/proc/net/{table}")).unwrap();
            let mut listed = table
                .lines()
                .filter_map(|line| line.split_whitespace().nth(9));
            assert!(!listed.any(|inode| inodes.iter().any(|ours| ours == inode)));
        }

        daemon.signal(Signal::SIGHUP);
        expect("RELOADING=1");
        expect("READY=1");
        daemon.signal(Signal::SIGTERM);
        expect("STOPPING=1");
        assert!(
            daemon.stop(Signal::SIGTERM).success() && !rig.config.socket_path("reader").exists()
        );
    });
}
