//! `reader test`.

use std::collections::BTreeMap;
use std::num::NonZeroU8;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ccid_bridge::card::Channel;
use ccid_bridge::proto::Generation;
use ccid_bridge::springcard::escape::Test;
use ccid_bridge::springcard::model::Model;
use pcsc::{Protocols, State};
use serde_json::json;

use super::coupler::{Coupler, RECOVERY_LIMIT};
use crate::cli::terminal::{Output, labelled, progress};
use ccid_bridge::pcsc::Connection;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many exchanges
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// Bytes of data in each direction, from 1 to 255
    #[arg(long, value_name = "BYTES", default_value = "255")]
    size: NonZeroU8,
}

/// With a card the test travels as applications' APDUs do. This is the connection for that.
fn card_of(coupler: &Coupler) -> Option<Connection> {
    let Coupler::InService(Connection { reader, .. }) = coupler else {
        return None;
    };
    let state = reader.state().ok()?.event_state();
    let is_usable = state.contains(State::PRESENT) && !state.contains(State::MUTE);
    is_usable.then(|| Connection::to_card(reader, Protocols::ANY).for_commissioning())
}

/// Returns the bytes moved and the time taken. Each exchange is its own transaction, so that a
/// gate keeps working during the test.
fn exchange(
    coupler: &mut Coupler,
    card: Option<&mut Connection>,
    test: Test,
) -> Result<(usize, Duration)> {
    let command = test.command();
    let as_escape = card.is_none();
    let (answer, time) = match card {
        Some(card) => card.transaction(|card| timed(|| card.transmit(&command)))?,
        None => coupler.transaction(|coupler| timed(|| coupler.escape(&command)))?,
    };
    test.check(&answer, as_escape)?;
    Ok((command.len() + answer.len(), time))
}

fn timed(send: impl FnOnce() -> Result<Vec<u8>>) -> Result<(Vec<u8>, Duration)> {
    let start = Instant::now();
    Ok((send()?, start.elapsed()))
}

#[derive(Default)]
struct Tally {
    good: u32,
    bytes: usize,
    time: Duration,
    slowest: Duration,
    errors: BTreeMap<String, u32>,
}

pub fn run(args: &Args, mut coupler: Coupler, output: Output) -> Result<()> {
    let name = coupler.name();
    let mut card = card_of(&coupler);
    let generation = match coupler.transaction(Model::of) {
        Ok(model) => model.generation(),
        // The driver may take no escapes. Both generations know the classic form.
        Err(_) if card.is_some() => Generation::Classic,
        Err(error) => return Err(error).context(format!("{name} does not answer")),
    };
    coupler.let_go();
    let (mut tally, mut lost) = (Tally::default(), false);
    let bar = progress(args.count.try_into()?, "exchanges");
    for round in 0..args.count {
        let test = Test {
            size: args.size,
            generation,
            round,
            delay_s: 0,
        };
        match exchange(&mut coupler, card.as_mut(), test) {
            Ok((bytes, time)) => {
                tally.good += 1;
                tally.bytes = tally.bytes.saturating_add(bytes);
                tally.time += time;
                tally.slowest = tally.slowest.max(time);
            }
            Err(error) => {
                *tally
                    .errors
                    .entry(error.root_cause().to_string())
                    .or_default() += 1;
                // One fault must count once, and not for every exchange until the link is back.
                lost = !coupler.recovers();
                if lost {
                    break;
                }
                card = card_of(&coupler);
            }
        }
        bar.inc(1);
    }
    drop(bar);

    let errors: u32 = tally.errors.values().sum();
    let total = tally.good + errors;
    let measured = |figure: f64| (tally.good > 0).then_some(figure);
    let rate = measured((tally.bytes as f64 / tally.time.as_secs_f64()).round());
    let mean = measured(tally.time.as_secs_f64() * 1e3 / f64::from(tally.good));
    let slowest = measured(tally.slowest.as_secs_f64() * 1e3);
    let json = json!({
        "reader": name,
        "exchanges": total,
        "errors": errors,
        "causes": tally.errors,
        "bytes": tally.bytes,
        "bytes_per_second": rate,
        "mean_ms": mean,
        "slowest_ms": slowest,
    });
    let round_trip = mean.zip(slowest);
    let mut lines = labelled([
        ("Reader", Some(name)),
        (
            "Exchanges",
            Some(format!(
                "{total}, with {} bytes of data each way",
                args.size
            )),
        ),
        (
            "Throughput",
            rate.map(|rate| format!("{rate} bytes/s, both ways together")),
        ),
        (
            "Round trip",
            round_trip.map(|(mean, max)| format!("{mean:.1} ms on average, {max:.1} ms at most")),
        ),
        ("Errors", Some(errors.to_string())),
    ]);
    lines.extend(
        tally
            .errors
            .iter()
            .map(|(cause, count)| format!("  {count} x {cause}")),
    );
    let printed = output.print(&json, lines);
    if lost {
        bail!(
            "the coupler did not come back within {} s",
            RECOVERY_LIMIT.as_secs()
        );
    }
    ensure!(errors == 0, "{errors} of {total} exchanges failed");
    Ok(printed?)
}
