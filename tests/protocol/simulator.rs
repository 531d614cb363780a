//! The simulated coupler is as strict as the specification.

use std::time::{Duration, Instant};

use bytes::Bytes;
use ccid_bridge::proto::Framing;
use ccid_bridge::sim::{ClientId, Coupler, Output, Profile};

use crate::world::{hex, ms};

const START: &str = "00 09 00000000 01 00 0000 00";
const SLOT_STATUS: &str = "02 65 00000000 00 00 000000";
const POWER_ON: &str = "02 62 00000000 00 01 000000";

struct Bench(Coupler, Instant);

impl Bench {
    fn new(framing: Framing) -> (Self, ClientId) {
        let mut bench = Self(Coupler::new(Profile::new(framing)), Instant::now());
        let client = bench.0.connect(bench.1);
        (bench, client)
    }

    fn started_with_card() -> (Self, ClientId) {
        let (mut bench, client) = Self::new(Framing::Tcp);
        bench.0.insert_new(bench.1, 0);
        bench.say(client, hex(&[START, POWER_ON].join(" ")));
        (bench, client)
    }

    fn say(&mut self, client: ClientId, bytes: impl AsRef<[u8]>) -> Vec<Output> {
        self.0.receive(self.1, client, bytes.as_ref());
        self.wait(Duration::ZERO)
    }

    fn wait(&mut self, time: Duration) -> Vec<Output> {
        self.1 += time;
        while let Some(at) = self.0.poll_timeout().filter(|at| *at <= self.1) {
            self.0.handle_timeout(at);
        }
        std::iter::from_fn(|| self.0.poll_output()).collect()
    }

    /// The data of the reply to an XfrBlock (6F) or an Escape (6B).
    fn exchange(&mut self, client: ClientId, kind: &str, data: &str) -> Bytes {
        let command = format!(
            "02 {kind} {:02X}000000 00 02 000000 {data}",
            hex(data).len()
        );
        let [Output::Send(_, reply)] = &self.say(client, hex(&command))[..] else {
            panic!()
        };
        reply.slice(11..)
    }
}

fn fatal(client: ClientId, code: &str) -> [Output; 2] {
    [
        Output::Send(client, hex(&format!("80 00 00000000 00000000 {code}"))),
        Output::Close(client),
    ]
}

#[test]
fn bulk_commands_are_denied_before_the_start() {
    let (mut bench, client) = Bench::new(Framing::Tcp);
    assert_eq!(bench.say(client, hex(SLOT_STATUS)), fatal(client, "FD"));
    let (mut bench, client) = Bench::new(Framing::Ascii);
    assert_eq!(
        bench.say(client, "^6500\r"),
        [Output::Send(client, hex("15"))]
    );
}

#[test]
fn overrun_overflow_and_protocol_errors_are_reported_and_end_the_connection() {
    for (commands, code) in [
        (
            format!("02 6F 04000000 00 02 000000 FFFD0001 {SLOT_STATUS}"),
            "FC",
        ),
        ("02 6F 07010000 00 02 000000".into(), "FE"),
        ("02 61 00000000 00 02 000000".into(), "FF"),
        ("00 09 00000000 01 00 0000 01".into(), "FF"),
        ("55".into(), "FF"),
    ] {
        let (mut bench, client) = Bench::started_with_card();
        assert_eq!(
            bench.say(client, hex(&commands)),
            fatal(client, code),
            "{commands}"
        );
    }
}

#[test]
fn a_binary_coupler_is_silent_on_a_bad_checksum_and_forgets_a_slow_frame() {
    let (mut bench, client) = Bench::new(Framing::Binary);
    assert_eq!(
        bench.say(client, hex("CD 00 00 00000000 00000000 00 01")),
        []
    );
    bench.say(client, hex("CD 00 00 0000"));
    bench.wait(ms(501));
    assert_eq!(bench.say(client, hex("0000 00000000 00 00")), []);
    assert_eq!(
        bench
            .say(client, hex("CD 00 00 00000000 00000000 00 00"))
            .len(),
        1
    );
}

#[test]
fn the_older_and_the_idle_client_are_dropped() {
    let (mut bench, older) = Bench::started_with_card();
    let newer = bench.0.connect(bench.1);
    assert_eq!(bench.say(newer, hex(START))[0], Output::Close(older));
    assert_eq!(bench.wait(ms(119_999)), []);
    assert_eq!(bench.wait(ms(1)), [Output::Close(newer)]);
}

#[test]
fn insertion_repeats_each_second_until_power_on_and_removal_is_told_once() {
    let (mut bench, client) = Bench::started_with_card();
    let notice = |bits| Output::Send(client, hex(&format!("83 50 01000000 00000000 00 {bits}")));
    bench.0.insert_new(bench.1, 0);
    assert_eq!(
        bench.wait(ms(2500)),
        [notice("03"), notice("03"), notice("03")]
    );
    bench.say(client, hex(POWER_ON));
    assert_eq!(bench.wait(ms(5000)), []);
    bench.0.remove(bench.1, 0);
    assert_eq!(bench.wait(ms(5000)), [notice("02")]);
}

#[test]
fn a_half_duplex_coupler_never_speaks_unasked() {
    let (mut bench, client) = Bench::new(Framing::Ascii);
    bench.say(client, "^090100000000\n");
    bench.0.insert_new(bench.1, 0);
    assert_eq!(bench.wait(ms(5000)), []);
}

#[test]
fn get_data_test_and_the_information_escapes_follow_the_developers_guide() {
    let (mut bench, client) = Bench::started_with_card();
    for (kind, command, reply) in [
        ("6F", "FF CA 00 00 00", "04A1B2C3 9000"),
        ("6F", "FF CA 00 00 02", "6C04"),
        ("6F", "FF CA 00 00 08", "04A1B2C3 6282"),
        ("6F", "FF CA FF 82 00", "45363633 9000"),
        ("6F", "FF FD 02 00 01 AA 02", "0001 9000"),
        ("6F", "FF FD 02 00 03 AA", "6700"),
        ("6F", "FF FD 02 00 03", "6A82"),
        ("6F", "FF FD 02 00 01", "6C02"),
        ("6B", "58 20 05", "00 322E3036"),
        ("6B", "58 20 83", "00 0123ABCD"),
        ("6B", "58 20 84", "00 1C3491B1"),
    ] {
        assert_eq!(
            bench.exchange(client, kind, command),
            hex(reply),
            "{command}"
        );
    }
}
