//! The cost of an APDU.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use ccid_bridge::proto::Framing;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::common::*;
use crate::field::{self, Entrant, FLOOR};
use crate::samples::{Samples, print_table};

/// Every thread and process started from here on inherits this.
fn pin_to_one_core() {
    let (allowed, mut one) = (sched_getaffinity(Pid::from_raw(0)).unwrap(), CpuSet::new());
    one.set(
        (0..CpuSet::count())
            .rfind(|cpu| allowed.is_set(*cpu).unwrap())
            .unwrap(),
    )
    .unwrap();
    sched_setaffinity(Pid::from_raw(0), &one).unwrap();
}

pub fn round_trip(others: &[PathBuf]) {
    println!("\n## SCardTransmit on loopback TCP, everything on one core, in turns of 200");
    pin_to_one_core();
    let mut entrants = field::on_loopback(others);
    entrants.insert(2, Entrant::through_bare_relay("ccid-bridge, bare relay"));
    compare(&entrants, &marked(1), FLOOR);
}

pub fn sealed(_: &[PathBuf]) {
    pin_to_one_core();
    for length in [9, 261] {
        println!("\n## The same with APDUs of {length} bytes, clear and sealed");
        let entrants = [
            ("clear", Setup::in_pcscd(Link::tcp())),
            ("sealed", Setup::in_pcscd(Link::sealed_tcp())),
        ];
        let entrants = entrants.map(|(name, setup)| Entrant::ours(name, setup, None));
        compare(&entrants, &vec![0x80; length], "clear");
    }
}

fn compare(entrants: &[Entrant], apdu: &[u8], yardstick: &str) {
    let _rig = field::start(entrants, "");
    let cards: Vec<Handle> = entrants.iter().map(Entrant::connect).collect();
    let mut rows: Vec<(&str, Samples)> = entrants
        .iter()
        .map(|it| (&*it.name, Samples::default()))
        .collect();
    let (reply, mut buffer) = ([&apdu[4..], &[0x90, 0x00]].concat(), [0; 260]);
    for _ in 0..200 {
        for (card, (_, samples)) in cards.iter().zip(&mut rows) {
            for _ in 0..200 {
                samples.time(|| assert_eq!(card.transmit(apdu, &mut buffer).unwrap(), reply));
            }
        }
    }
    let floor = rows
        .iter()
        .find(|(name, _)| *name == yardstick)
        .unwrap()
        .1
        .median();
    print_table(&format!("times \"{yardstick}\""), &rows, |median| {
        median.div_duration_f64(floor)
    });
}

/// The bytes that an APDU and its reply put on the line.
fn wire_bytes(framing: Framing, apdu: usize, reply: usize) -> usize {
    match framing {
        Framing::Tcp => 11 + apdu + 11 + reply,
        Framing::Binary => 13 + apdu + 13 + reply,
        Framing::Ascii => 7 + 2 * apdu + 7 + 2 * reply,
    }
}

pub fn wire(_: &[PathBuf]) {
    const LENGTHS: [usize; 3] = [9, 64, 261];
    println!(
        "\n## APDUs in a row on a paced link: the time on the wire over the median round trip"
    );
    println!(
        "{:<34}{:>12}{:>12}{:>12}",
        "APDU of", "9 bytes", "64 bytes", "261 bytes"
    );
    for baud in [38_400, 115_200] {
        let links = [
            ("full duplex", Setup::in_pcscd(Link::binary())),
            ("half duplex", Setup::in_pcscd(Link::binary_half())),
            ("half duplex, daemon", Setup::in_daemon(Link::binary_half())),
            ("ASCII", Setup::in_pcscd(Link::ascii())),
        ];
        let ours =
            links.map(|(name, setup)| Entrant::ours(&format!("{baud} {name}"), setup, Some(baud)));
        let entrants: Vec<_> = ours
            .into_iter()
            .chain([Entrant::floor(&format!("{baud} floor"), Some(baud))])
            .collect();
        let framings = links
            .map(|(_, setup)| setup.link.framing)
            .into_iter()
            .chain([Framing::Tcp]);
        let _rig = field::start(&entrants, &format!("baud = {baud}\n"));
        let cards: Vec<Handle> = entrants.iter().map(Entrant::connect).collect();
        let mut rows = vec![LENGTHS.map(|_| Samples::default()); cards.len()];
        for _ in 0..10 {
            for (card, row) in cards.iter().zip(&mut rows) {
                for (length, samples) in LENGTHS.into_iter().zip(row) {
                    take_turn(card, length, samples);
                }
            }
        }
        for ((entrant, framing), row) in entrants.iter().zip(framings).zip(rows) {
            print!("{:<34}", entrant.name);
            for (length, samples) in LENGTHS.into_iter().zip(row) {
                let bytes = u32::try_from(wire_bytes(framing, length, length - 2)).unwrap();
                let least = Duration::from_secs(10) * bytes / baud;
                print!(
                    "{:>11.1}%",
                    100.0 * least.div_duration_f64(samples.median())
                );
            }
            println!();
        }
    }
}

fn take_turn(card: &Handle, length: usize, samples: &mut Samples) {
    let (start, before) = (Instant::now(), samples.0.len());
    // The first APDU may have to wait for a poll; those in a row are what counts.
    while start.elapsed() < Duration::from_millis(100) || samples.0.len() < before + 3 {
        // Replies differ, so that ASCII has none to confirm.
        let mut apdu = marked(fastrand::u32(..));
        apdu.resize(length, 0);
        samples.time(|| assert_eq!(card.send(&apdu).unwrap().len(), length - 2));
    }
}
