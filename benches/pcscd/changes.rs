//! How soon a change to one reader is in force, when pcscd holds many.

use std::path::PathBuf;
use std::time::Instant;

use ccid_bridge::system::pcscd::Pcscd;

use crate::common::*;
use crate::machine::*;
use crate::samples::Samples;
use crate::scale::raise_file_limit;

const INSIDE: &str = "CCID_BRIDGE_BENCH_MACHINE";
const ROUNDS: usize = 10;

pub fn in_force(_: &[PathBuf]) {
    // `set` writes in /etc, so this runs again on a throw-away machine.
    if std::env::var_os(INSIDE).is_none() {
        let mut again = bare_machine(&folder());
        let status = again.arg("changes").env(INSIDE, "").status();
        return assert!(status.unwrap().success());
    }
    raise_file_limit();
    std::fs::copy(built_library(), LIBRARY).unwrap();
    let count = Pcscd::find().slot_limit.unwrap_or(250);
    println!("\n## `set` on one of {count} TCP readers, half of them in the daemon");
    println!("change        returns: median   worst   a card answers: median   worst");
    let coupler = |index: usize| match index % 2 {
        0 => Setup::in_pcscd(Link::tcp()).coupler(&format!("r{index}")),
        _ => Setup::in_daemon(Link::tcp()).coupler(&format!("r{index}")),
    };
    let (couplers, spare) = (Vec::from_iter((0..count).map(coupler)), network("spare"));
    let _services = Services::start(&String::from_iter(couplers.iter().map(Coupler::table)));
    eventually("pcscd lists them all", || reader_names().len() == count);
    for coupler in [&couplers[0], &couplers[1], &spare] {
        coupler.order("insert");
    }
    let devices = |at: usize| [&spare, &couplers[at]].map(|it| format!("device={}", it.device));
    let both = |key: &str, value: &str| [format!("{key}={value}"), format!("{key}=")];
    for (what, name, settings) in [
        ("escapes", "r0", both("escapes", "all")),
        ("device", "r0", devices(0)),
        ("in the daemon", "r1", devices(1)),
        ("owner", "r0", both("daemon", "true")),
    ] {
        let (client, [mut returns, mut answers]) = (Client::alone(name), <[Samples; 2]>::default());
        for setting in settings.iter().cycle().take(2 * ROUNDS) {
            let start = Instant::now();
            bridge(&format!("set {name} {setting}")).exits(0);
            returns.0.push(start.elapsed());
            eventually("a card answers", || {
                (client.try_connect().and_then(|card| card.send(&marked(1)))).is_ok()
            });
            answers.0.push(start.elapsed());
        }
        let [returns, answers] =
            [returns, answers].map(|it| (it.0.iter().copied().max().unwrap(), it.median()));
        println!(
            "{what:<14}{:>15.0?}{:>8.0?}{:>25.0?}{:>8.0?}",
            returns.1, returns.0, answers.1, answers.0
        );
    }
}
