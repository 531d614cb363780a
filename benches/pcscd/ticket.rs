//! A ticket transaction on a serial line: a tap, its ATR, and eight APDUs of 64 bytes.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use ccid_bridge::proto::SPRINGCORE_BAUDS;
use ccid_bridge::sim::Model;

use crate::common::*;
use crate::samples::Samples;

const ROUNDS: u32 = 40;
const APDUS: u32 = 8;
const APDU_LEN: u32 = 64;
const FRAME_OVERHEAD: u32 = 13;
/// The notification for six slots, the power-on, an ATR of 16 bytes, and each APDU with its echo.
const WIRE_BYTES: u32 = 3 * FRAME_OVERHEAD + 2 + 16 + APDUS * 2 * (FRAME_OVERHEAD + APDU_LEN - 1);

pub fn at_each_rate(_: &[PathBuf]) {
    println!("\n## A tap, its ATR and {APDUS} APDUs of {APDU_LEN} bytes on an M519");
    println!(
        "{:<16}{:>12}{:>12}{:>12}  times quicker",
        "bit/s", "wire time", "median", "worst"
    );
    let mut slowest = None;
    for baud in SPRINGCORE_BAUDS {
        let samples = measure(baud);
        let (median, worst) = (samples.median(), samples.percentile(100));
        let wire_time = Duration::from_secs(10) * WIRE_BYTES / baud;
        let gain = slowest.get_or_insert(median).div_duration_f64(median);
        println!("{baud:<16}{wire_time:>12.1?}{median:>12.1?}{worst:>12.1?}  {gain:.1}");
    }
}

fn measure(baud: u32) -> Samples {
    let coupler = Setup::in_pcscd(Link::binary()).model("reader", Model::M519);
    let key = (baud != SPRINGCORE_BAUDS[0]).then(|| format!("fast_baud = {baud}\n"));
    let rig = Rig::start(&(coupler.table() + &key.unwrap_or_default()));
    eventually("it runs at that rate", || {
        rig.status("reader").baud == Some(baud)
    });
    let (client, mut samples) = (rig.client("reader", 0), Samples::default());
    let mut apdu = marked(1);
    apdu.resize(APDU_LEN as usize, 0);
    for _ in 0..ROUNDS {
        sleep(Duration::from_millis(100));
        samples.time(|| {
            coupler.with(|coupler, now| drop(coupler.insert_new(now, 0)));
            client.await_card();
            let card = client.connect();
            (0..APDUS).for_each(|_| assert_eq!(card.send(&apdu).unwrap().len(), apdu.len() - 2));
        });
        coupler.order("remove");
        client.await_empty();
    }
    samples
}
