//! The command's streams, terminal, signals and exit status, and what is left after it.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::{CommandExt, ExitStatusExt};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use procfs::process::all_processes;

use crate::common::*;
use crate::machine::{Ran, exists, read};
use crate::{bash, inside};

#[test]
fn the_command_has_our_streams_and_we_have_its_status() {
    isolated(|| {
        let line =
            "echo in | ccid-bridge simulate -- sh -c 'cat; echo \"$1\" >&2; exit 42' sh --help";
        let ran = Ran::of(&mut bash(line)).exits(42);
        assert_eq!((&*ran.stdout, &*ran.stderr), ("in\n", "--help\n"));

        let killed = program(&["simulate", "--", "sh", "-c", "kill -USR1 $$"]).status();
        assert_eq!(killed.unwrap().signal(), Some(Signal::SIGUSR1 as i32));
        let missing = Ran::of(&mut program(&["simulate", "--", "no-such-program"]));
        missing.exits(127).says("cannot run no-such-program");
        Ran::of(&mut program(&["simulate", "--", "/etc/passwd"])).exits(126);
    });
}

#[test]
fn the_command_inherits_what_it_would_without_us() {
    isolated(|| {
        let show = "env --list-signal-handling sh -c 'ls /proc/$$/fd; umask; id' 2>&1";
        let [plain, simulated] = ["", "ccid-bridge simulate --"]
            .map(|how| run(&mut bash(&format!("trap '' HUP; {how} {show} 7</dev/null"))));
        assert!(plain.contains("HUP") && plain.contains("\n7\n"), "{plain}");
        assert_eq!(simulated, plain);
    });
}

#[test]
fn a_parent_that_ignores_sigchld_changes_only_what_the_command_inherits() {
    isolated(|| {
        let ignoring = |line: &str| {
            let line = format!("timeout -s KILL 60 env --ignore-signal=CHLD ccid-bridge {line}");
            Ran::of(&mut bash(&line))
        };
        ignoring("simulate -- sh -c 'exit 42'").exits(42);
        ignoring("simulate -- ccid-bridge order restart-pcscd").exits(0);
        ignoring("simulate -- env --list-signal-handling true")
            .exits(0)
            .says("CHLD");
        ignoring("demo").exits(0);
        // Another command learns the drivers' folder from a child.
        write_public(
            "pcscd",
            "#!/bin/sh\necho pcsc-lite version 2.0.0 usbdropdir=/odd",
        );
        let install = "chmod +x pcscd; PATH=$PWD:$PATH env --ignore-signal=CHLD ccid-bridge install --root $PWD/root";
        run(&mut bash(install));
        assert!(exists(folder().join("root/odd/serial/libccid_bridge.so")));
    });
}

/// It counts SIGUSR1. Each is taken at once, so that no two become one.
const COUNTER: &str = "import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGUSR2])
if sys.argv[1] == 'apart': os.setpgid(0, 0)
print('ready', flush=True)
while True: print(signal.sigwaitinfo([signal.SIGUSR1, signal.SIGUSR2]).si_signo, flush=True)";

#[test]
fn a_signal_to_the_group_reaches_the_command_once() {
    isolated(|| {
        for place in ["inside", "apart"] {
            let mut command = Background::command(PROGRAM);
            command.args(["simulate", "--", "/usr/bin/python3", "-c", COUNTER, place]);
            let mut simulation = Background::spawn(place, command.process_group(0));
            let first = Pid::from_raw(simulation.pid().cast_signed());
            let mut expected = String::from("ready\n");
            let mut expect = |signal: Option<Signal>| {
                expected.extend(signal.map(|signal| format!("{}\n", signal as i32)));
                eventually(&expected, || simulation.log().len() >= expected.len());
                assert_eq!(simulation.log(), expected);
            };
            expect(None);
            for _ in 0..20 {
                killpg(first, Signal::SIGUSR1).unwrap();
                expect(Some(Signal::SIGUSR1));
                // This one is passed on after any copy of the first.
                kill(first, Signal::SIGUSR2).unwrap();
                expect(Some(Signal::SIGUSR2));
                kill(first, Signal::SIGUSR1).unwrap();
                expect(Some(Signal::SIGUSR1));
            }
            assert_eq!(
                simulation.stop(Signal::SIGTERM).signal(),
                Some(Signal::SIGTERM as i32)
            );
        }
    });
}

#[test]
fn pcscds_filters_reach_the_command_and_not_the_private_pcscd() {
    isolated(|| {
        let line = "PCSCLITE_FILTER_IGNORE_READER_NAMES=sim PCSCLITE_FILTER_EXTEND_READER_NAMES=more \
            ccid-bridge simulate --do insert -- sh -c 'env; ccid-bridge watch --count 1'";
        Ran::of(&mut bash(line))
            .exits(0)
            .prints("NAMES=more")
            .prints("sim 00 00");
    });
}

#[test]
fn a_configuration_file_is_refused() {
    isolated(|| {
        for line in [
            "simulate --config x -- true",
            "--config x simulate -- true",
            "simulate --config x",
            "demo --config x",
        ] {
            let ran = Ran::of(&mut bash(&format!("timeout 30 ccid-bridge {line}")));
            ran.exits(2).says("takes no --config");
        }
    });
}

#[test]
fn tox_needs_the_line_that_order_and_the_manual_give() {
    isolated(|| {
        let tox = |line: &str| {
            let commands = "ccid-bridge order insert --uid 0A0B0C0D\n ccid-bridge apdu FFCA000000\n \
                ccid-bridge trace --count 1";
            let head = "[tox]\nskipsdist = true\n[testenv]\nskip_install = true\nallowlist_externals = ccid-bridge";
            write_public(
                "tox.ini",
                format!("{head}\n{line}\ncommands = {commands}\n"),
            );
            inside(
                "",
                "VIRTUALENV_NO_PERIODIC_UPDATE=1 /usr/bin/python3 -m tox >&2",
            )
        };
        let refusal = tox("").exits(1).stderr;
        let (_, advice) = refusal.split_once("For tox:\n").expect(&refusal);
        let line = &advice[..=advice.find('*').unwrap()];
        tox(line).exits(0).says("< 0A 0B 0C 0D 90 00");
        let manual = include_str!("../../docs/reference/simulator.md");
        assert!(manual.contains(line));

        let added = "env -i ccid=$(which ccid-bridge) sh -c '$ccid simulate -- env'";
        let added = run(&mut bash(added));
        let names = added.lines().filter_map(|line| line.split('=').next());
        let names: Vec<&str> = names
            .filter(|name| !["ccid", "PATH", "PWD"].contains(name))
            .collect();
        assert!(names.contains(&"PCSCLITE_CSOCK_NAME"));
        for name in names {
            assert!(refusal.contains(name) && manual.contains(name), "{name}");
        }
    });
}

#[test]
fn the_shells_own_helpers_are_left_to_finish() {
    isolated(|| {
        let line = "exec ccid-bridge simulate -- echo last > >(cat; echo and after)";
        assert_eq!(run(&mut bash(line)), "last\nand after\n");
    });
}

#[test]
fn signals_reach_the_command_and_the_reader_outlasts_them() {
    isolated(|| {
        let script = "for it in HUP INT QUIT TERM USR1 USR2 ALRM; do \
            trap \"ccid-bridge order insert >/dev/null && echo got SIG$it\" $it; done; \
            echo ready; until [ -e end ]; do sleep 0.02; done; exit 3";
        let mut command = Background::command("env");
        command.args([
            "--default-signal",
            PROGRAM,
            "simulate",
            "--",
            "sh",
            "-c",
            script,
        ]);
        command.env("PATH", "/usr/bin:/bin").current_dir(folder());
        let mut simulation = Background::spawn("simulate", &mut command);
        let mut expected = String::from("ready\n");
        use Signal::*;
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM] {
            eventually(&expected, || simulation.log() == expected);
            simulation.signal(signal);
            expected += &format!("got {signal}\n");
        }
        eventually(&expected, || simulation.log() == expected);
        write_public("end", "");
        assert_eq!(simulation.stop(SIGCONT).code(), Some(3));
    });
}

#[test]
fn on_a_terminal_it_reads_is_suspended_and_gets_each_ctrl_c_once() {
    isolated(|| {
        write_public(
            "command.py",
            "import os, signal, subprocess\n\
             signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])\n\
             def say(*words): print(*words, file=open('said', 'a'), flush=True)\n\
             say('foreground', os.tcgetpgrp(0) == os.getpgrp())\n\
             say(input())\n\
             while signal.sigwaitinfo([signal.SIGINT]).si_pid: say('passed on')\n\
             subprocess.run(['ccid-bridge', 'order', 'insert'], check=True)\n\
             say('interrupted', signal.sigpending())\n",
        );
        write_public("said", "");
        let job = "set -m; ccid-bridge simulate -- /usr/bin/python3 command.py || echo stopped >>said; \
            fg; echo ended >>said";
        let pty = nix::pty::openpty(None, None).unwrap();
        let mut shell = bash("exec env --default-signal setsid --ctty bash -ec \"$0\" >&0 2>&0");
        let _shell = Background::spawn("shell", shell.arg(job).stdin(pty.slave));
        let (mut keys, mut expected) = (File::from(pty.master), String::new());
        for (typed, answer) in [
            ("", "foreground True\n"),
            ("\x1a", "stopped\n"),
            ("typed\n", "typed\n"),
            ("\x03", "interrupted set()\nended\n"),
        ] {
            keys.write_all(typed.as_bytes()).unwrap();
            expected += answer;
            eventually(answer, || read(folder().join("said")) == expected);
        }
    });
}

/// The live processes that have this test's TMPDIR, each with its name.
fn ours() -> Vec<(Pid, String)> {
    let mark = folder().join("tmp").into_os_string();
    let marked = all_processes().unwrap().flatten().filter(|process| {
        let environment = process.environ().unwrap_or_default();
        environment.get(std::ffi::OsStr::new("TMPDIR")) == Some(&mark)
    });
    let stats = marked.filter_map(|process| process.stat().ok());
    stats.map(|it| (Pid::from_raw(it.pid), it.comm)).collect()
}

/// Starts a run whose command has begun with `before`, and lets `end` end it.
fn assert_nothing_is_left(before: &str, end: impl Fn(Pid)) {
    let (tmp, started) = (folder().join("tmp"), folder().join("started"));
    std::fs::create_dir(&tmp).unwrap();
    let mut command = bash("exec ccid-bridge simulate -- sh -c \"$0\"");
    command.arg(format!(
        "{before} : >started; until [ -e end ]; do sleep 0.02; done"
    ));
    let simulation = Background::spawn("simulate", command.env("TMPDIR", &tmp).process_group(0));
    eventually("the command runs", || exists(&started));
    assert!(ours().iter().any(|(_, name)| name == "pcscd"));
    end(Pid::from_raw(simulation.pid().cast_signed()));
    eventually("all have ended", || ours().is_empty());
    // Only an empty folder can be removed.
    std::fs::remove_dir(tmp).unwrap();
    std::fs::remove_file(started).unwrap();
}

#[test]
fn nothing_is_left_after_any_kill_or_a_plain_end() {
    isolated(|| {
        let stubborn = "trap '' TERM; (setsid sleep 100 &); sh -c 'sleep 100; :' &";
        let programs = || {
            ours()
                .into_iter()
                .filter(|(_, name)| ["ccid-bridge", "keeper"].contains(&name.as_str()))
        };
        let slay = |pid| kill(pid, Signal::SIGKILL).unwrap();
        assert_nothing_is_left(stubborn, slay);
        assert_nothing_is_left(stubborn, |first| {
            slay(programs().find(|(pid, _)| *pid != first).unwrap().0);
        });
        assert_nothing_is_left("", |_| {
            let both = Vec::from_iter(programs());
            for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
                both.iter().for_each(|(pid, _)| _ = kill(*pid, signal));
            }
        });
        assert_nothing_is_left("sleep 100 &", |it| killpg(it, Signal::SIGKILL).unwrap());
        assert_nothing_is_left(stubborn, |_| drop(write_public("end", "")));
    });
}

#[test]
fn an_orphan_that_ends_does_not_linger_as_a_zombie() {
    isolated(|| {
        inside(
            "",
            "pid=$(sleep 0.1 & echo $!); while kill -0 $pid; do sleep 0.02; done",
        )
        .exits(0);
    });
}
