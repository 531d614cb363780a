//! Many readers at once.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::common::*;
use crate::field::{self, Entrant};
use crate::samples::{Samples, print_table};

/// TEST: the coupler takes three seconds over it.
const SLOW_APDU: [u8; 4] = [0xFF, 0xFD, 0x00, 0x03];
const TIME_EXTENSION: u8 = 0x80;
const PERIOD: Duration = Duration::from_secs(3);

pub fn sixteen_slots(_: &[PathBuf]) {
    println!("\n## APDUs in one pcscd, each reader on its own link paced at 115200 bit/s");
    let reader = |index| {
        Entrant::ours(
            &format!("r{index}"),
            Setup::in_pcscd(Link::binary()),
            Some(115_200),
        )
    };
    let entrants: Vec<Entrant> = (0..16).map(reader).collect();
    let _rig = field::start(&entrants, "baud = 115200\n");
    let cards: Vec<Handle> = entrants.iter().map(Entrant::connect).collect();
    let busy = |quick: &[Handle], slow: &[Handle]| {
        let hammer = |card: &Handle| {
            let (start, mut samples) = (Instant::now(), Samples::default());
            while start.elapsed() < PERIOD {
                samples.time(|| card.assert_echoes(1));
            }
            samples.0
        };
        scope(|scope| {
            slow.iter()
                .for_each(|card| drop(scope.spawn(|| card.send(&SLOW_APDU).unwrap())));
            let threads: Vec<_> = quick
                .iter()
                .map(|card| scope.spawn(move || hammer(card)))
                .collect();
            Samples(
                threads
                    .into_iter()
                    .flat_map(|thread| thread.join().unwrap())
                    .collect(),
            )
        })
    };
    let rows = [
        ("1 busy", busy(&cards[..1], &[])),
        ("16 busy", busy(&cards, &[])),
        ("15 busy beside a slow one", busy(&cards[1..], &cards[..1])),
    ];
    print_table("times one alone", &rows, |median| {
        median.div_duration_f64(rows[0].1.median())
    });
}

/// pcscd 1.9 holds only 16 slots, so this stands in for its driver on the daemon's socket.
struct Host(UnixStream);

impl Host {
    fn attach(rig: &Rig, name: &str) -> Self {
        let host = Self(UnixStream::connect(rig.config.socket_path(name)).unwrap());
        for command in [
            "00 09 00000000 01 00 0000 00",
            "02 62 00000000 00 00 000000",
        ] {
            host.send(&hex(command));
            host.receive();
        }
        host
    }

    fn send(&self, frame: &[u8]) {
        (&self.0).write_all(frame).unwrap();
    }

    fn receive(&self) {
        let mut header = [0; 11];
        (&self.0).read_exact(&mut header).unwrap();
        (&self.0)
            .read_exact(&mut vec![0; header[2].into()])
            .unwrap();
        match header[8] {
            0 => {}
            TIME_EXTENSION => self.receive(),
            status => panic!("slot status {status:02X}"),
        }
    }
}

/// Each simulated coupler takes a few.
pub fn raise_file_limit() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
}

/// Of one thread.
pub fn processor_time(pid: u32) -> Duration {
    let statistics = std::fs::read_to_string(format!("/proc/{pid}/schedstat")).unwrap();
    Duration::from_nanos(statistics.split(' ').next().unwrap().parse().unwrap())
}

pub fn many_couplers(_: &[PathBuf]) {
    const APDUS: u32 = 25_000;
    println!("\n## One daemon with many TCP couplers, which take APDUs in turn");
    println!("couplers    resident  idle CPU in 10 s  CPU per APDU      median  beside a slow one");
    raise_file_limit();
    for count in [25, 250, 1000] {
        let coupler = |index| Setup::in_daemon(Link::tcp()).coupler(&format!("r{index}"));
        let couplers: Vec<Coupler> = (0..count).map(coupler).collect();
        couplers
            .iter()
            .for_each(|coupler| drop(coupler.order("insert")));
        let mut rig = Rig::prepare(&couplers.iter().map(Coupler::table).collect::<String>());
        rig.start_daemon();
        let pid = rig.daemon().pid();
        let hosts: Vec<Host> = couplers
            .iter()
            .map(|coupler| Host::attach(&rig, &coupler.name))
            .collect();

        let start = processor_time(pid);
        sleep(Duration::from_secs(10));
        let idle = processor_time(pid) - start;
        let apdu = hex("02 6F 05000000 00 00 000000 FFCA000000");
        let take_turns = || {
            let mut samples = Samples::default();
            for host in hosts[1..].iter().cycle().take(APDUS as usize) {
                samples.time(|| {
                    host.send(&apdu);
                    host.receive();
                });
            }
            samples.median()
        };
        let alone = take_turns();
        let each = (processor_time(pid) - start - idle) / APDUS;
        hosts[0].send(&hex("02 6F 04000000 00 00 000000 FFFD003F"));
        let (beside, resident) = (take_turns(), figure_in_proc(pid, "smaps_rollup", "Rss"));
        println!(
            "{count:>8}{resident:>8} KiB{idle:>18.2?}{each:>14.2?}{alone:>12.2?}{beside:>19.2?}"
        );
    }
}
