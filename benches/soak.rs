//! A long, bounded run through a real pcscd with faults and swaps, then many
//! loads and unloads of the library. It fails on a wrong or doubled APDU, and if
//! memory, threads or descriptors grow.

#![allow(clippy::unwrap_used)]

use ccid_bridge_rig as common;
use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use ccid_bridge::sim::Fault;
use clap::{Parser, ValueEnum};
use common::driver::{Driver, ICC_PRESENT, SUCCESS};
use common::*;

const ROUNDS: u32 = 10;
const FAULT_EVERY: u32 = 5000;
const SWAP_EVERY: u32 = 500;
/// What the allocator may add between the second round and the last.
const MEMORY_SLACK_KIB: u64 = 128;

#[derive(Debug, Parser)]
struct Args {
    #[arg(long, default_value_t = 1_000_000)]
    apdus: u32,
    /// How often to load and unload the library
    #[arg(long, default_value_t = 2000)]
    loads: u32,
    /// Give up after this many minutes
    #[arg(long, default_value_t = 30)]
    minutes: u64,
    /// Cargo passes this to every benchmark
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug)]
struct Usage {
    memory_kib: u64,
    threads: usize,
    descriptors: usize,
}

impl Usage {
    fn of(pid: u32) -> Self {
        // Lets the threads of clients that have just left end.
        std::thread::sleep(Duration::from_millis(500));
        Self {
            memory_kib: figure_in_proc(pid, "smaps_rollup", "Anonymous"),
            threads: lasting_threads(pid),
            descriptors: count_in_proc(pid, "fd"),
        }
    }

    /// The first round is the warm-up.
    fn assert_flat(what: &str, rounds: &[Self]) {
        let (warm, last) = (rounds[1], rounds[rounds.len() - 1]);
        let flat = last.memory_kib <= warm.memory_kib + MEMORY_SLACK_KIB
            && last.threads <= warm.threads
            && last.descriptors <= warm.descriptors;
        assert!(flat, "{what} grew from {warm} to {last}");
    }
}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} KiB, {} threads, {} descriptors",
            self.memory_kib, self.threads, self.descriptors
        )
    }
}

fn main() {
    let args = Args::parse();
    isolate_program(&[]);
    let end = Instant::now() + Duration::from_secs(60 * args.minutes);
    through_pcscd(args.apdus, end);
    load_and_unload(args.loads, end);
    println!("flat");
}

fn through_pcscd(apdus: u32, end: Instant) {
    let links = [
        Link::binary(),
        Link::binary_half(),
        Link::ascii(),
        Link::tcp(),
        Link::sealed_binary(),
        Link::sealed_tcp(),
        Link::ufr(),
        Link::ufr_over_tcp(),
    ];
    let setups = links
        .map(Setup::in_pcscd)
        .into_iter()
        .chain(links.map(Setup::in_daemon));
    let couplers: Vec<Coupler> = setups
        .enumerate()
        .map(|(index, it)| it.coupler(&format!("r{index}")))
        .collect();
    let table = |coupler: &Coupler| coupler.table() + "command_timeout_s = 2\n";
    let mut rig = Rig::prepare(&couplers.iter().map(table).collect::<String>());
    // glibc's caches for each thread take millions of APDUs to fill, which would look like a leak.
    let plain_heap = "glibc.malloc.tcache_count=0:glibc.malloc.arena_max=1";
    rig.environment
        .push(("GLIBC_TUNABLES".into(), plain_heap.into()));
    rig.start_all();
    let share = apdus.div_ceil(ROUNDS * u32::try_from(couplers.len()).unwrap());
    let (mut pcscd, mut daemon, mut sent, mut failed) = (Vec::new(), Vec::new(), 0, 0);
    for round in 0..ROUNDS {
        let marks = round * share..(round + 1) * share;
        std::thread::scope(|scope| {
            let threads: Vec<_> = couplers
                .iter()
                .map(|it| scope.spawn(|| exercise(it, marks.clone(), end)))
                .collect();
            for thread in threads {
                (sent, failed) = (sent + share, failed + thread.join().unwrap());
            }
        });
        let now = [rig.pcscd().pid(), rig.daemon().pid()].map(Usage::of);
        println!(
            "{sent:>8} APDUs, {failed:>5} failed   pcscd: {}   daemon: {}",
            now[0], now[1]
        );
        pcscd.push(now[0]);
        daemon.push(now[1]);
    }
    let outages: u64 = couplers
        .iter()
        .map(|coupler| rig.status(&coupler.name).reconnections)
        .sum();
    println!("{outages} reconnections; no wrong reply, no APDU run twice or on another card");
    Usage::assert_flat("pcscd", &pcscd);
    Usage::assert_flat("the daemon", &daemon);
}

/// Returns how many APDUs failed. It ends with the link up.
fn exercise(coupler: &Coupler, marks: Range<u32>, end: Instant) -> u32 {
    let (protocol, has_key) = coupler.with(|it, _| (it.protocol(), it.sealing.key.is_some()));
    let faults: Vec<Fault> = Fault::value_variants()
        .iter()
        .copied()
        .filter(|it| it.can_occur_with(protocol) && (has_key || !it.needs_a_key()))
        .collect();
    let client = Client::new(&coupler.name, 0);
    let connect = || loop {
        assert!(Instant::now() < end, "out of time");
        client.await_card();
        // The card may go again at any point of this.
        if let Ok(card) = client.try_connect()
            && let Ok(uid) = card.send(&hex("FF CA 00 00 00"))
        {
            return (card, uid[..uid.len() - 2].to_vec());
        }
    };
    coupler.order("insert");
    let ((mut card, mut uid), mut failed, mut executed) = (connect(), 0, HashSet::new());
    let mut audit = |uid: &[u8]| {
        for done in coupler
            .journal()
            .into_iter()
            .filter(|done| done.apdu[0] != 0xFF)
        {
            assert_eq!(done.uid, uid, "an APDU reached another card");
            assert!(executed.insert(done.apdu), "an APDU ran twice");
        }
    };
    for mark in marks.clone() {
        match mark - marks.start {
            at if at % FAULT_EVERY == 100 => {
                let fault = faults[fastrand::usize(..faults.len())];
                coupler.with(move |coupler, _| coupler.inject(fault));
            }
            at if at % SWAP_EVERY == 250 => drop(coupler.order("insert")),
            _ => {}
        }
        if let Ok(reply) = card.send(&marked(mark)) {
            assert_eq!(reply, echo_of(mark), "a wrong reply");
        } else {
            failed += 1;
            audit(&uid);
            drop(card);
            if coupler.with(|coupler, _| coupler.uid(0).is_none()) {
                coupler.order("insert");
            }
            (card, uid) = connect();
        }
    }
    audit(&uid);
    failed
}

/// pcscd unloads a driver only as it exits, so this process stands in for it.
fn load_and_unload(loads: u32, end: Instant) {
    let couplers = [Link::binary(), Link::tcp()]
        .map(|link| Setup::in_pcscd(link).coupler(link.framing.name()));
    let tables: String = couplers.iter().map(Coupler::table).collect();
    write_public("config.toml", format!("log = \"warn\"\n{tables}"));
    couplers
        .iter()
        .for_each(|coupler| drop(coupler.order("insert")));
    let mut rounds = Vec::new();
    for round in 1..=ROUNDS {
        for coupler in couplers
            .iter()
            .cycle()
            .take(loads.div_ceil(ROUNDS) as usize)
        {
            assert!(Instant::now() < end, "out of time");
            let driver = Driver::load(&built_library());
            assert_eq!(
                driver.open(0, &format!("ccid-bridge:{}", coupler.name)),
                SUCCESS
            );
            eventually("the card is seen", || driver.presence(0) == ICC_PRESENT);
            assert!(driver.power_up(0).is_ok());
            assert_eq!(driver.send(0, &marked(round)), Ok(echo_of(round)));
            assert_eq!(driver.close(0), SUCCESS);
            coupler.journal();
        }
        let usage = Usage::of(std::process::id());
        println!("{:>8} loads   {usage}", round * loads.div_ceil(ROUNDS));
        rounds.push(usage);
    }
    Usage::assert_flat("the loading process", &rounds);
}
