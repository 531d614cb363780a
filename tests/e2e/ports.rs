//! Serial ports and host names that misbehave, and the port's extra lines.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::process::Command;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::signal::Signal;

use crate::common::*;

cases! {
    a_busy_port_is_taken_when_it_is_free: binary ufr;
    another_programs_exclusive_port_is_named_and_left_as_it_is: binary ufr;
    a_port_is_usable_again_after_its_owner_was_killed: binary ufr;
    the_configured_baud_rate_is_the_one_on_the_line: binary ascii;
    names_that_fail_or_hang_hold_nothing_up_and_are_tried_again: tcp;
    the_reset_line_is_pulsed_after_a_fault: binary;
    a_port_without_modem_lines_recovers_the_slow_way: binary;
    a_ufr_is_let_out_of_reset_and_never_put_into_it: ufr;
    a_silent_ufr_gets_the_other_level_of_rts_unless_its_wiring_is_given: ufr;
    rs485_and_low_latency_are_asked_of_the_kernel: binary_half;
    a_port_without_rs485_says_so: binary_half;
    an_outage_is_logged_again_when_its_cause_changes: binary tcp ufr;
}

fn with_shim(tables: &str) -> Rig {
    let mut rig = Rig::prepare(tables);
    rig.preload("shim.so", include_str!("shim.c"));
    rig.environment
        .push(("SHIM_DNS_UP".into(), folder().join("dns-up").into()));
    rig.start_all();
    rig
}

fn a_busy_port_is_taken_when_it_is_free(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    let holder = File::options()
        .read(true)
        .custom_flags(nix::libc::O_NOCTTY)
        .open(&coupler.device)
        .unwrap();
    holder.lock().unwrap();
    let rig = Rig::start(&coupler.table());
    rig.await_log("another program holds it");
    let client = rig.client("reader", 0);
    client.await_empty();
    holder.unlock().unwrap();
    client.await_card();
    assert!(holder.try_lock_shared().is_err(), "now the driver holds it");
}

/// Another program with the port open at 9600 bit/s.
struct Neighbour {
    port: File,
    _process: Background,
}

impl Neighbour {
    fn open(path: &str) -> Self {
        let mut options = File::options();
        options.read(true).custom_flags(nix::libc::O_NOCTTY);
        let port = options.open(path).unwrap();
        let mut sleep = Background::command("sleep");
        sleep.arg("600").stdin(port.try_clone().unwrap());
        run(Command::new("stty")
            .args(["raw", "-echo", "9600"])
            .stdin(port.try_clone().unwrap()));
        Self {
            port,
            _process: Background::spawn("neighbour", &mut sleep),
        }
    }

    fn python(&self, code: &str) -> String {
        let code = format!("from fcntl import ioctl; from termios import *; {code}");
        let mut python = Command::new("/usr/bin/python3");
        run(python
            .args(["-c", &code])
            .stdin(self.port.try_clone().unwrap()))
    }

    fn is_exclusive(&self) -> bool {
        let request = nix::libc::TIOCGEXCL;
        self.python(&format!("print(any(ioctl(0, {request}, bytes(4))))")) == "True\n"
    }

    /// Its settings, and how many bytes it has yet to read.
    fn settings(&self) -> String {
        self.python("print(tcgetattr(0), ioctl(0, FIONREAD, bytes(4)))")
    }
}

/// Any open of a real port raises DTR and RTS.
fn opens_of(path: &str) -> Inotify {
    let opens = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
    opens.add_watch(path, AddWatchFlags::IN_OPEN).unwrap();
    opens
}

/// Its ports pass for real ones.
fn rig_with_real_ports(tables: &str) -> Rig {
    let mut rig = Rig::prepare(tables);
    rig.preload("real.so", include_str!("real_port_shim.c"));
    let folder = ("RUNTIME_DIRECTORY".into(), folder().into());
    rig.environment.push(folder);
    rig
}

fn unlock_ports(rig: &Rig) {
    run(program(&["unlock-ports"]).envs(rig.environment.clone()));
}

/// In root's tests the daemon and `probe` run as root, whom the kernel would let in.
fn another_programs_exclusive_port_is_named_and_left_as_it_is(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    let neighbour = Neighbour::open(&coupler.device);
    neighbour.python("ioctl(0, TIOCEXCL)");
    let (settings, opens) = (neighbour.settings(), opens_of(&coupler.device));
    let probe = program(&["probe", "--force", &coupler.device]).output();
    let refusal = text(&probe.unwrap().stderr);
    assert!(refusal.contains("is locked by sleep"), "{refusal}");
    let rig = Rig::start(&coupler.table());
    rig.await_log("another program holds it");
    unlock_ports(&rig);
    assert!(opens.read_events().is_err(), "nothing has opened it");
    assert!(neighbour.is_exclusive());
    assert_eq!(neighbour.settings(), settings);
    neighbour.python("ioctl(0, TIOCNXCL)");
    rig.client("reader", 0).await_card();
}

#[test]
#[ignore = "needs root"]
fn unlock_ports_ends_a_killed_daemons_exclusive_mode_and_nothing_else() {
    isolated(|| {
        let pty = nix::pty::openpty(None, None).unwrap();
        let path = nix::unistd::ttyname(&pty.slave).unwrap();
        let path = path.to_str().unwrap();
        // A process that inherited the master would not count as the port's holder.
        let keep = nix::fcntl::FcntlArg::F_SETFD(nix::fcntl::FdFlag::FD_CLOEXEC);
        nix::fcntl::fcntl(&pty.master, keep).unwrap();
        let neighbour = Neighbour::open(path);
        let table = format!("[reader.a]\ndevice = \"{path}\"\ndaemon = true\n");
        let mut rig = rig_with_real_ports(&table);
        // The second time, it is as if all had closed the port and another program had locked it.
        for is_ours in [true, false] {
            rig.start_daemon();
            // Stopped, since it closes a silent coupler's port now and then.
            eventually("it is stopped with the port open", || {
                rig.daemon().signal(Signal::SIGCONT);
                std::thread::sleep(std::time::Duration::from_millis(50));
                rig.daemon().signal(Signal::SIGSTOP);
                neighbour.is_exclusive()
            });
            unlock_ports(&rig);
            assert!(neighbour.is_exclusive(), "its owner lives");
            rig.daemon().stop(Signal::SIGKILL);
            if !is_ours {
                neighbour.python("ioctl(0, TIOCSWINSZ, bytes(8)); ioctl(0, TIOCEXCL)");
            }
            neighbour.python("import os; os.system('stty 9600'); tcflush(0, TCIFLUSH)");
            nix::unistd::write(&pty.master, b"unread").unwrap();
            eventually("the input is there", || {
                neighbour.settings().contains("x06")
            });
            let settings = neighbour.settings();
            unlock_ports(&rig);
            assert_eq!(neighbour.is_exclusive(), !is_ours);
            assert_eq!(neighbour.settings(), settings);
            let opens = opens_of(path);
            unlock_ports(&rig);
            assert!(opens.read_events().is_err(), "once is enough");
        }
    });
}

#[test]
#[ignore = "needs root"]
fn root_ends_its_own_exclusive_mode_after_a_kill_and_at_a_stop() {
    isolated(|| {
        let coupler = Setup::in_daemon(Link::binary()).coupler("reader");
        let neighbour = Neighbour::open(&coupler.device);
        let mut rig = rig_with_real_ports(&coupler.table());
        for (starts, signal) in [(1, Signal::SIGKILL), (2, Signal::SIGTERM)] {
            rig.start_daemon();
            eventually("the coupler is started", || {
                coupler.stats().starts == starts
            });
            assert!(neighbour.is_exclusive());
            rig.daemon().stop(signal);
            assert_eq!(neighbour.is_exclusive(), signal == Signal::SIGKILL);
        }
    });
}

#[test]
fn an_unprivileged_pcscd_waits_out_its_own_exclusive_mode_after_a_kill() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::binary()).coupler("reader");
        coupler.order("insert");
        let neighbour = Neighbour::open(&coupler.device);
        let mut rig = rig_with_real_ports(&coupler.table());
        rig.start_pcscd();
        rig.client("reader", 0).await_card();
        rig.pcscd().stop(Signal::SIGKILL).unwrap();
        rig.start_pcscd();
        rig.await_log("another program holds it");
        // What the last close does on a real port, but not on a pseudo-terminal.
        neighbour.python("ioctl(0, TIOCNXCL)");
        rig.client("reader", 0).await_card();
    });
}

#[test]
fn a_stop_leaves_exclusive_mode_that_we_did_not_begin() {
    isolated(|| {
        let (coupler, mut rig, _) = Setup::in_daemon(Link::binary()).with_card();
        let neighbour = Neighbour::open(&coupler.device);
        neighbour.python("ioctl(0, TIOCEXCL)");
        rig.daemon().stop(Signal::SIGTERM);
        assert!(neighbour.is_exclusive());
    });
}

/// The daemon may be run by root here, who is forbidden nothing; its code for this is the same.
#[test]
fn a_forbidden_port_names_the_fix_and_is_taken_when_it_is_allowed() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::binary()).coupler("reader");
        coupler.order("insert");
        fs::set_permissions(&coupler.device, Permissions::from_mode(0o000)).unwrap();
        let rig = Rig::start(&coupler.table());
        rig.await_log("Permission denied; `ccid-bridge doctor` says how");
        let client = rig.client("reader", 0);
        client.await_empty();
        fs::set_permissions(&coupler.device, Permissions::from_mode(0o666)).unwrap();
        client.await_card();
    });
}

fn a_port_is_usable_again_after_its_owner_was_killed(setup: Setup) {
    let (coupler, mut rig, _) = setup.with_card();
    rig.daemon = None;
    rig.pcscd().stop(Signal::SIGKILL).unwrap();
    rig.start_all();
    let client = rig.client("reader", 0);
    client.await_card();
    client.connect().assert_echoes(1);
    assert_eq!(
        coupler.stats().power_offs,
        1,
        "the card that was left powered is reset"
    );
}

fn the_configured_baud_rate_is_the_one_on_the_line(setup: Setup) {
    let [right, wrong] =
        ["right", "wrong"].map(|name| setup.coupler_with(name, |it| it.baud = Some(115_200)));
    right.order("insert");
    let rig = Rig::start(&(wrong.table() + &right.table() + "baud = 115200\n"));
    let client = rig.client("right", 0);
    client.await_card();
    client.connect().assert_echoes(1);
    rig.await_log("wrong: link down: the coupler does not answer");
}

fn names_that_fail_or_hang_hold_nothing_up_and_are_tried_again(setup: Setup) {
    let couplers = ["fails", "hangs", "live"].map(|name| setup.coupler(name));
    let table = |coupler: &Coupler| match &*coupler.name {
        "live" => coupler.table(),
        name => coupler
            .table()
            .replace("127.0.0.1", &format!("{name}.test")),
    };
    couplers
        .iter()
        .for_each(|coupler| drop(coupler.order("insert")));
    let rig = with_shim(&couplers.iter().map(table).collect::<String>());
    rig.client("live", 0).await_card();
    rig.await_log("cannot resolve fails.test");
    rig.await_log("cannot resolve hangs.test: the lookup hangs");
    eventually("both have been tried again", || {
        rig.log().matches("lookup fails.test").count() >= 4
    });
    assert_eq!(
        rig.log().matches("lookup hangs.test").count(),
        1,
        "hung lookups must not pile up"
    );
    write_public("dns-up", "");
    rig.client("fails", 0).await_card();
    rig.client("hangs", 0).await_card();
}

#[test]
fn a_lookup_that_hangs_keeps_neither_process_from_ending() {
    isolated(|| {
        let table = |name, port, daemon| {
            format!("[reader.{name}]\ndevice = \"tcp://hangs.test:{port}\"\ndaemon = {daemon}\n")
        };
        let mut rig = with_shim(&(table("a", 1, false) + &table("b", 2, true)));
        assert_eq!(reader_names().len(), 2);
        assert!(rig.pcscd().stop(Signal::SIGINT).unwrap().code().is_some());
        assert!(rig.daemon().stop(Signal::SIGTERM).success());
    });
}

fn the_reset_line_is_pulsed_after_a_fault(setup: Setup) {
    let couplers = ["dtr", "rts-inverted"].map(|line| setup.coupler(line));
    let table =
        |coupler: &Coupler| format!("{}reset_line = \"{}\"\n", coupler.table(), coupler.name);
    let rig = with_shim(&couplers.iter().map(table).collect::<String>());
    let moves = |line: &str| -> Vec<String> {
        let log = rig.log();
        log.lines()
            .filter_map(|it| Some(it.strip_prefix("shim: ")?.strip_suffix(line)?.into()))
            .collect()
    };
    for (coupler, line, pulse) in [
        (&couplers[0], " DTR", ["assert", "clear"]),
        (&couplers[1], " RTS", ["clear", "assert"]),
    ] {
        let client = rig.client(&coupler.name, 0);
        coupler.order("insert");
        client.await_card();
        assert_eq!(moves(line), pulse, "once when the port opens");
        coupler.order("fault bad-checksum");
        assert!(client.connect().send(&marked(1)).is_err());
        eventually("the line is pulsed again", || {
            moves(line) == [pulse, pulse].concat()
        });
        coupler.order("restart");
        eventually("the coupler is started again", || {
            coupler.stats().starts == 2
        });
        client.await_card();
    }
}

fn moves_of_rts(rig: &Rig) -> Vec<String> {
    let log = rig.log();
    let moves = log
        .lines()
        .filter_map(|it| it.strip_prefix("shim: ")?.strip_suffix(" RTS"));
    moves.map(String::from).collect()
}

fn a_ufr_is_let_out_of_reset_and_never_put_into_it(setup: Setup) {
    let coupler = setup.coupler_with("reader", |it| it.baud = Some(1_000_000));
    coupler.order("insert");
    let rig = with_shim(&coupler.table());
    rig.client("reader", 0).await_card();
    assert_eq!(moves_of_rts(&rig), ["clear"]);
    assert_eq!(rig.status("reader").baud, Some(1_000_000));
}

fn a_silent_ufr_gets_the_other_level_of_rts_unless_its_wiring_is_given(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("freeze");
    for (keys, moves) in [
        ("", &["clear", "assert"][..]),
        ("reset_line = \"rts-inverted\"", &["assert"]),
    ] {
        for log in ["pcscd.log", "daemon.log"] {
            let _ = fs::remove_file(folder().join(log));
        }
        let rig = with_shim(&(coupler.table() + keys));
        rig.await_log("link down: the coupler does not answer");
        assert_eq!(moves_of_rts(&rig)[..moves.len()], *moves);
    }
}

fn a_port_without_modem_lines_recovers_the_slow_way(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    let rig = Rig::start(&(coupler.table() + "reset_line = \"dtr\"\n"));
    rig.client("reader", 0).await_card();
    rig.await_log("cannot move reset_line");
    assert_eq!(rig.log().matches("cannot move reset_line").count(), 1);
}

fn rs485_and_low_latency_are_asked_of_the_kernel(setup: Setup) {
    let [usual, inverted] = ["usual", "inverted"].map(|name| setup.coupler(name));
    usual.order("insert");
    let rig = with_shim(
        &(usual.table() + "rs485 = true\n" + &inverted.table() + "rs485 = \"inverted\"\n"),
    );
    rig.client("usual", 0).await_card();
    for line in [
        // 0x20 is the board's bus termination.
        "shim: rs485 flags 0x23, delays 2 and 7",
        "shim: rs485 flags 0x25, delays 2 and 7",
        "shim: low latency",
    ] {
        rig.await_log(line);
    }
}

fn a_port_without_rs485_says_so(setup: Setup) {
    let coupler = setup.coupler("reader");
    let rig = Rig::start(&(coupler.table() + "rs485 = true\n"));
    rig.await_log("has no RS-485 mode");
    rig.client("reader", 0).await_empty();
}

fn an_outage_is_logged_again_when_its_cause_changes(setup: Setup) {
    let (coupler, rig, _) = setup.with_card();
    coupler.order("unplug");
    rig.await_log(match setup.link.serial {
        true => "still down: cannot open",
        false => "still down: cannot connect",
    });
    coupler.order("on");
    coupler.order("freeze");
    rig.await_log("down: the coupler does not answer");
}
