//! How long an application waits when something is wrong.

use std::path::PathBuf;
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::common::*;
use crate::samples::Samples;

fn report(name: &str, samples: &Samples) {
    let (count, median, worst) = (samples.0.len(), samples.median(), samples.percentile(100));
    println!("{name:<58}{count:>8}{median:>12.2?}{worst:>12.2?}");
}

pub fn recovery(_: &[PathBuf]) {
    println!(
        "\n## Faults, as a client sees them\n{:<58}{:>8}{:>12}{:>12}",
        "", "samples", "median", "worst"
    );
    silent_neighbours();
    restarts();
    for (name, link) in [("serial", Link::binary()), ("TCP", Link::tcp())] {
        outages(name, link);
    }
}

fn silent_neighbours() {
    let coupler = |index| Setup::in_pcscd(Link::tcp()).coupler(&format!("r{index}"));
    let couplers: Vec<Coupler> = (0..16).map(coupler).collect();
    couplers[..15]
        .iter()
        .for_each(|coupler| drop(coupler.order("freeze")));
    couplers[15].order("insert");
    let mut rig = Rig::prepare(&couplers.iter().map(Coupler::table).collect::<String>());
    let mut samples = Samples::default();
    for _ in 0..5 {
        samples.time(|| {
            rig.start_pcscd();
            rig.client("r15", 0).connect().assert_echoes(1);
        });
    }
    report(
        "pcscd starts with 15 silent readers: first APDU on the 16th",
        &samples,
    );
}

fn restarts() {
    let (_coupler, mut rig, _) = Setup::in_daemon(Link::binary()).with_card();
    let (mut daemon, mut pcscd) = (Samples::default(), Samples::default());
    for _ in 0..10 {
        let client = rig.client("reader", 0);
        rig.daemon().stop(Signal::SIGKILL);
        client.await_empty();
        daemon.time(|| {
            rig.start_daemon();
            client.await_card();
        });
        pcscd.time(|| {
            rig.start_pcscd();
            rig.client("reader", 0).await_card();
        });
    }
    report("the daemon is killed and started: card seen again", &daemon);
    report("pcscd is killed and started: card seen again", &pcscd);
}

fn outages(name: &str, link: Link) {
    let (coupler, _rig, client) = Setup::in_pcscd(link).with_card();
    let [mut cut, mut back, mut unanswered, mut silent]: [Samples; 4] = Default::default();
    for _ in 0..3 {
        for (fault, samples) in [
            ("fault no-reply", &mut unanswered),
            ("fault cut-before", &mut cut),
        ] {
            let card = client.connect();
            coupler.order(fault);
            samples.time(|| assert!(card.send(&marked(1)).is_err()));
            let failed = Instant::now();
            client.await_empty();
            client.await_card();
            back.0.push(failed.elapsed());
        }
        let _card = client.connect();
        coupler.order("freeze");
        silent.time(|| client.await_empty());
        coupler.order("on");
        client.await_card();
    }
    report(&format!("{name}: link cut, APDU fails"), &cut);
    report(&format!("{name}: no reply, APDU fails"), &unanswered);
    report(&format!("{name}: after either, card seen again"), &back);
    report(
        &format!("{name}: idle coupler goes silent, slot shows empty"),
        &silent,
    );
}
