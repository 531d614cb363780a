//! What an idle reader costs: wake-ups and memory.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use crate::common::*;
use crate::field::{self, Entrant};

type Make<'a> = &'a dyn Fn(&str) -> Entrant;

/// How often the threads of a process have gone to sleep, and so been woken.
fn wake_ups(pid: u32) -> u64 {
    let tasks = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let of = |task: std::fs::DirEntry| {
        figure_in_proc(
            pid,
            &format!("task/{}/status", task.file_name().display()),
            "voluntary_ctxt_switches",
        )
    };
    tasks.flatten().map(of).sum()
}

pub fn idle(_: &[PathBuf]) {
    println!("\n## Wake-ups of the whole process in 30 idle seconds, which hold 6 heartbeats");
    for (name, entrant) in [
        (
            "ccid-bridge",
            Entrant::ours("r", Setup::in_pcscd(Link::tcp()), None),
        ),
        (
            "ccid-bridge, daemon",
            Entrant::ours("r", Setup::in_daemon(Link::tcp()), None),
        ),
        ("floor", Entrant::floor("r", None)),
    ] {
        let entrants = [entrant];
        let mut rig = field::start(&entrants, "");
        entrants[0].client().await_empty();
        sleep(Duration::from_secs(2));
        let daemon = rig.daemon.as_ref().map(Background::pid);
        let pids = [("pcscd", Some(rig.pcscd().pid())), ("daemon", daemon)];
        let before = pids.map(|(_, pid)| pid.map_or(0, wake_ups));
        sleep(Duration::from_secs(30));
        print!("{name:<34}");
        for ((process, pid), before) in pids.into_iter().zip(before) {
            pid.inspect(|pid| print!("{process} {:<6}", wake_ups(*pid) - before));
        }
        println!();
    }
}

pub fn memory(_: &[PathBuf]) {
    println!("\n## pcscd's resident memory, after an APDU on each reader");
    let resident = |entrants: Vec<Entrant>| {
        let mut rig = field::start(&entrants, "");
        reader_names();
        entrants
            .iter()
            .for_each(|entrant| entrant.connect().assert_echoes(1));
        sleep(Duration::from_millis(300));
        figure_in_proc(rig.pcscd().pid(), "smaps_rollup", "Rss")
    };
    // Where the libraries land changes how much of them is paged in.
    let median = |count: usize, make: Make<'_>| {
        let readers = || (0..count).map(|index| make(&format!("r{index}"))).collect();
        let mut runs = [(); 3].map(|()| resident(readers()));
        runs.sort_unstable();
        runs[1]
    };
    let ours = |link| move |name: &str| Entrant::ours(name, Setup::in_pcscd(link), None);
    let bare = median(0, &ours(Link::tcp()));
    println!(
        "{:<34}{:>16}{:>16}   (no reader: {bare} KiB)",
        "", "first reader", "each further"
    );
    let kinds: [(&str, Make<'_>); 3] = [
        ("ccid-bridge, TCP", &ours(Link::tcp())),
        ("ccid-bridge, serial", &ours(Link::binary())),
        ("floor", &|name| Entrant::floor(name, None)),
    ];
    for (name, make) in kinds {
        let (one, sixteen) = (median(1, make), median(16, make));
        println!(
            "{name:<34}{:>12} KiB{:>12} KiB",
            one.saturating_sub(bare),
            sixteen.saturating_sub(one) / 15
        );
    }
}
