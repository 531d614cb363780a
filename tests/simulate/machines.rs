//! What the machine need not have, and what is left alone on it.

use std::process::Command;

use ccid_bridge::pcsc::private::{NOBODY, find_pcscd};

use crate::common::*;
use crate::machine::*;
use crate::{bash, inside};

tests! { on_a_machine:
    it_needs_no_root_namespace_or_writable_folder
    the_systems_pcscd_is_left_alone
    a_pcscd_without_libsystemd_serves_beside_the_systems
    no_usb_driver_is_looked_at
    a_missing_or_failing_pcscd_is_named
}

const TAP: &str = "ccid-bridge order insert --uid 0A0B0C0D; ccid-bridge apdu FFCA000000";
const ANSWER: &str = "< 0A 0B 0C 0D 90 00";

fn it_needs_no_root_namespace_or_writable_folder() {
    // Where any user can reach it.
    shell("mkdir -p /run/copy; mount -t tmpfs shm /dev/shm");
    std::fs::copy(PROGRAM, "/run/copy/ccid-bridge").unwrap();
    shell("mount -o remount,bind,ro /run");
    let files = || shell("find /run /dev/shm | sort");
    let before = files();
    let stranger = format!("setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups");
    let container = "unshare --map-root-user sh -ec \
        'echo 0 >/proc/sys/user/max_user_namespaces; exec \"$@\"' sh \
        setpriv --bounding-set=-all --inh-caps=-all";
    for user in [container]
        .into_iter()
        .chain(has_other_users().then_some(&*stranger))
    {
        let bare = "env -i PATH=/usr/bin:/bin TMPDIR=/run";
        let trace = "ccid-bridge trace --show apdu --count 1 2>&1";
        let simulate = "/run/copy/ccid-bridge simulate -- sh -ec";
        let script = format!("cd /; {user} {bare} {simulate} '{TAP}; {trace}'");
        let ran = Ran::of(Command::new("sh").args(["-c", &script]));
        assert_eq!(ran.exits(0).prints(ANSWER).stderr, "");
        assert_eq!(files(), before);
    }
}

fn the_systems_pcscd_is_left_alone() {
    let coupler = network("real");
    let mut services = Services::start(&coupler.table());
    assert_reads_a_card(&coupler, "real");
    let files = || shell("ls -lai --full-time /run/pcscd; cat /run/pcscd/pcscd.pid");
    let simulate = || {
        let before = files();
        let ran = inside(
            "",
            &format!("{TAP}; order restart-pcscd; ccid-bridge status"),
        );
        assert!(!ran.exits(0).prints(ANSWER).stdout.contains("real"));
        assert_eq!(files(), before);
    };
    simulate();
    assert_reads_a_card(&coupler, "real");
    await_link("real", "up");
    // Nor is it needed.
    let pcscd = nix::unistd::Pid::from_raw(services.pcscd.pid().cast_signed());
    nix::sys::signal::kill(pcscd, nix::sys::signal::Signal::SIGSTOP).unwrap();
    simulate();
    // Nor are the files that it leaves taken over.
    services.pcscd.stop(nix::sys::signal::Signal::SIGKILL);
    simulate();
}

/// A pcscd that is told of no socket runs the same code as one that cannot be told.
fn a_pcscd_without_libsystemd_serves_beside_the_systems() {
    let source = "int sd_listen_fds(int unset) { (void)unset; return 0; }";
    let library = compile_library("no-systemd.so", source, &[]);
    let simulate = || {
        let script = format!("{TAP}; ccid-bridge order restart-pcscd; {TAP}");
        let mut command = bash(&format!("ccid-bridge simulate -- sh -ec '{script}'"));
        Ran::of(command.env("LD_PRELOAD", &library))
            .exits(0)
            .prints(ANSWER);
    };
    simulate();
    let coupler = network("real");
    let _services = Services::start(&coupler.table());
    assert_reads_a_card(&coupler, "real");
    simulate();
    assert_reads_a_card(&coupler, "real");
}

fn no_usb_driver_is_looked_at() {
    use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
    shell("mount -t tmpfs drivers /usr/lib/pcsc/drivers");
    let opens = Inotify::init(InitFlags::IN_NONBLOCK).unwrap();
    (opens.add_watch("/usr/lib/pcsc/drivers", AddWatchFlags::IN_OPEN)).unwrap();
    inside("", TAP).exits(0).prints(ANSWER);
    assert!(opens.read_events().is_err());
    shell("ls /usr/lib/pcsc/drivers");
    assert!(opens.read_events().is_ok());
}

fn a_missing_or_failing_pcscd_is_named() {
    pretend_pcscd("out of order");
    let ran = inside("", "echo ran").exits(1);
    assert!(!ran.stderr.contains("slots"));
    assert_eq!(ran.says("pcscd's log:\nout of order").stdout, "");
    while let Ok(pcscd) = find_pcscd() {
        run(Command::new("mount")
            .args(["--bind", "/dev/null"])
            .arg(pcscd));
    }
    inside("", "true").exits(1).says("apt install pcscd");
}

#[test]
fn tmpdir_may_be_any_folder() {
    isolated(|| {
        let odd = folder().join("a long name, with \"spaces\" ".repeat(8));
        std::fs::create_dir(&odd).unwrap();
        let mut command = bash(&format!("ccid-bridge simulate -- sh -ec '{TAP}'"));
        Ran::of(command.env("TMPDIR", odd)).exits(0).prints(ANSWER);
    });
}

#[test]
fn runs_side_by_side_or_inside_each_other_have_their_own_cards() {
    isolated(|| {
        let cards_own = |number: u8| {
            // Each gets a new pseudo-terminal, perhaps the one that another has just had.
            let script = format!(
                "order insert --uid 0000000{number}; order unplug; order on
                ccid-bridge simulate --do insert -- true; apdu FFCA000000"
            );
            let answer = format!("< 00 00 00 0{number} 90 00");
            inside("", &script).exits(0).prints(&answer);
        };
        std::thread::scope(|scope| (0..8).for_each(|it| drop(scope.spawn(move || cards_own(it)))));
    });
}
