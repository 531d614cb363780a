//! A log that stalls, and outsiders who flood it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::OFlag;
use nix::sys::signal::Signal;
use nix::sys::stat::Mode as Permissions;

use crate::common::*;

cases! {
    a_full_log_holds_up_no_reader_and_no_exit: tcp;
    a_full_log_says_afterwards_how_many_lines_it_lost: tcp;
    floods_are_cut_short_and_hide_no_other_line: tcp;
    a_debug_log_has_every_line_of_a_flood: tcp;
}

/// The log of the process that owns the links.
struct Pipe(File);

impl Pipe {
    /// `start` gets a pipe in place of the file that it opens.
    fn for_log(name: &str, start: impl FnOnce()) -> Self {
        let path = folder().join(name);
        let _ = fs::remove_file(&path);
        nix::unistd::mkfifo(&path, Permissions::S_IRWXU).unwrap();
        let mut options = File::options();
        options.read(true).write(true);
        let pipe = options.custom_flags(OFlag::O_NONBLOCK.bits()).open(&path);
        start();
        // The rig reads it if the test fails.
        fs::remove_file(&path).unwrap();
        write_public(name, "");
        Self(pipe.unwrap())
    }

    fn start(rig: &mut Rig, mode: Mode) -> Self {
        if mode == Mode::InPcscd {
            return Self::for_log("pcscd.log", || rig.start_pcscd());
        }
        let pipe = Self::for_log("daemon.log", || {
            let mut command = Background::command(PROGRAM);
            rig.daemon = Some(Background::spawn("daemon", command.arg("serve")));
        });
        rig.start_pcscd();
        pipe
    }

    fn fill(&mut self) {
        while self.0.write(b"\n").is_ok() {}
    }

    fn read_until(&mut self, is_done: impl Fn(&str) -> bool) -> String {
        let mut bytes = Vec::new();
        eventually("the log has caught up", || {
            // It fails when the pipe is empty.
            let _ = self.0.read_to_end(&mut bytes);
            is_done(&text(&bytes))
        });
        text(&bytes)
    }
}

fn stop_owner(rig: &mut Rig, signal: Signal) {
    let status = match &mut rig.daemon {
        Some(daemon) => daemon.stop(signal),
        None => rig.pcscd().stop(signal).unwrap(),
    };
    assert!(status.code().is_some(), "{status}");
}

fn owner(rig: &mut Rig) -> u32 {
    match &rig.daemon {
        Some(daemon) => daemon.pid(),
        None => rig.pcscd().pid(),
    }
}

/// Unlike the system's, a private pcscd has no pid file. It would say so at
/// its exit, and its own lines do wait for the log.
const QUIET_EXIT: &str = "int remove(const char *path) { return !path; }";

fn outlasts_a_full_log(setup: Setup, shim: &str) {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let couplers = ["a", "b"].map(|name| setup.coupler(name));
        let mut rig = Rig::prepare(&couplers.iter().map(Coupler::table).collect::<String>());
        rig.preload("shim", &format!("{shim}\n{QUIET_EXIT}"));
        let mut log = Pipe::start(&mut rig, setup.mode);
        couplers[0].order("insert");
        let [a, b] = ["a", "b"].map(|name| rig.client(name, 0));
        a.await_card();
        let card = a.connect();
        eventually("both links are up", || !rig.status("b").slots.is_empty());
        log.fill();
        couplers[0].order("tamper 1");
        eventually("the change is seen", || rig.status("a").tamper == Some(1));
        card.assert_echoes(1);
        couplers[1].order("insert");
        // A wait for an event can make pcscd log a line of its own.
        eventually("the card is there", || b.try_connect().is_ok());
        b.connect().assert_echoes(2);
        drop((card, a, b));
        stop_owner(&mut rig, signal);
        assert_eq!(couplers.map(|it| it.stats().mode), [None; 2]);
    }
}

fn a_full_log_holds_up_no_reader_and_no_exit(setup: Setup) {
    outlasts_a_full_log(setup, "");
}

/// As if another writer always took the room that the driver had found.
#[test]
fn a_line_that_is_stuck_inside_pcscd_holds_up_no_exit() {
    let shim = r#"#define _GNU_SOURCE
        #include <dlfcn.h>
        int poll(int *first, unsigned long count, int timeout) {
            int (*real)(int *, unsigned long, int) = dlsym(RTLD_NEXT, "poll");
            return real(first, count, count == 1 && *first == 1 ? 0 : timeout);
        }"#;
    isolated(|| outlasts_a_full_log(Setup::in_pcscd(Link::tcp()), shim));
}

#[test]
fn a_daemon_that_cannot_start_ends_though_its_log_is_full() {
    isolated(|| {
        let mut daemon = None;
        let _log = Pipe::for_log("daemon.log", || {
            let mut options = File::options();
            options.write(true).custom_flags(OFlag::O_NONBLOCK.bits());
            Pipe(options.open(folder().join("daemon.log")).unwrap()).fill();
            let mut command = Background::command(PROGRAM);
            daemon = Some(Background::spawn("daemon", command.arg("serve")));
        });
        eventually("it ends", || !daemon.as_mut().unwrap().is_running());
    });
}

fn a_full_log_says_afterwards_how_many_lines_it_lost(setup: Setup) {
    const APDUS: usize = 2000;
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    let mut rig = Rig::prepare(&format!("log = \"warn,apdu\"\n{}", coupler.table()));
    rig.pcscd_arguments.push("--info".into());
    let mut log = Pipe::start(&mut rig, setup.mode);
    let client = rig.client("reader", 0);
    client.await_card();
    let card = client.connect();
    card.assert_echoes(0x3132_3334);
    log.read_until(|text| text.contains("31 32 33 34 90 00"));
    log.fill();
    for _ in 0..APDUS {
        card.send(&[0x80; 250]).unwrap();
    }
    coupler.order("tamper 1");
    eventually("the change is seen", || {
        rig.status("reader").tamper == Some(1)
    });

    let dropped = |text: &str| -> usize {
        let counts = text.split("the log did not keep up: ").skip(1);
        let count = |rest: &str| rest.split_once(' ')?.0.parse::<usize>().ok();
        counts.filter_map(count).sum()
    };
    let written =
        |text: &str| text.matches(": APDU 80").count() + text.matches(": reply 80").count();
    let text = log.read_until(|text| written(text) + dropped(text) == 2 * APDUS);
    assert!(dropped(&text) > APDUS && text.contains("tamper state changed"));
    let pid = owner(&mut rig);
    eventually("the log's thread ends", || {
        threads_named(pid, "ccid-bridge-log").is_empty()
    });
}

const CHANGES: usize = 2000;

/// The state is 7 afterwards.
fn flood_with_tamper_changes(coupler: &Coupler, rig: &Rig) {
    for change in 1..CHANGES {
        coupler.order(["tamper 2", "tamper 1"][change % 2]);
    }
    coupler.order("tamper 7");
    eventually("all are seen", || {
        rig.status(&coupler.name).tamper == Some(7)
    });
}

fn floods_are_cut_short_and_hide_no_other_line(setup: Setup) {
    let [noisy, quiet] = ["noisy", "quiet"].map(|name| setup.coupler(name));
    noisy.order("insert");
    let mut rig = Rig::start(&(quiet.table() + &noisy.table() + "escapes = \"safe\"\n"));
    let client = rig.client("noisy", 0);
    client.await_card();
    flood_with_tamper_changes(&noisy, &rig);
    quiet.order("tamper 3");
    rig.await_log("quiet: tamper state changed from 00 to 03");
    let handle = client.connect_direct();
    for _ in 0..CHANGES {
        handle.escape(1, &hex("58 0D C1 00")).unwrap_err();
    }
    noisy.order("unplug");
    rig.await_log("noisy: link down");
    noisy.order("on");
    rig.await_log("noisy: link up after");

    flood_with_tamper_changes(&quiet, &rig);
    stop_owner(&mut rig, Signal::SIGTERM);
    let log = rig.log();
    let lines = |start| Vec::from_iter(log.lines().filter(|line| line.contains(start)));
    assert!(lines("noisy: ").len() < 40, "{log}");
    assert!(lines("quiet: ").len() < 20, "{log}");
    for reader in ["noisy", "quiet"] {
        let last = format!("{reader}: tamper state changed from 01 to 07 (19");
        assert!(log.contains(&last), "{log}");
    }
}

fn a_debug_log_has_every_line_of_a_flood(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    let rig = Rig::start(&format!("log = \"debug\"\n{}", coupler.table()));
    rig.client("reader", 0).await_card();
    flood_with_tamper_changes(&coupler, &rig);
    rig.await_log("from 01 to 07");
    assert_eq!(rig.log().matches("tamper state").count(), CHANGES);
}
