//! `reader test`.

use std::collections::BTreeMap;
use std::num::NonZeroU8;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ccid_bridge::card::Channel;
use ccid_bridge::proto::Generation;
use ccid_bridge::springcard::Control;
use ccid_bridge::springcard::escape::Test;
use ccid_bridge::springcard::model::Model;
use pcsc::{Protocols, State};
use serde_json::json;

use super::recovery::{self, recovers};
use crate::cli::terminal::{Output, labelled, progress};
use ccid_bridge::pcsc::{Connection, Reader};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many exchanges
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// Bytes of data in each direction, from 1 to 255
    #[arg(long, value_name = "BYTES", default_value = "255")]
    size: NonZeroU8,
}

/// With a card the test takes the path that applications' APDUs do.
enum Route {
    Card(Connection),
    Escape(Connection),
}

impl Route {
    fn to(reader: &Reader) -> Self {
        let usable = |state: State| state.contains(State::PRESENT) && !state.contains(State::MUTE);
        match reader
            .state()
            .is_ok_and(|state| usable(state.event_state()))
        {
            true => Self::Card(Connection::to_card(reader, Protocols::ANY)),
            false => Self::Escape(Connection::to_reader(reader)),
        }
    }

    /// Returns the bytes moved and the time taken. Each exchange is its own
    /// transaction, so that a gate keeps working during the test.
    fn exchange(&mut self, test: Test) -> Result<(usize, Duration)> {
        let (connection, as_escape) = match self {
            Self::Card(connection) => (connection, false),
            Self::Escape(connection) => (connection, true),
        };
        connection.transaction(|exchange| {
            let (command, start) = (test.command(), Instant::now());
            let answer = match as_escape {
                true => exchange.escape(&command)?,
                false => exchange.transmit(&command)?,
            };
            let time = start.elapsed();
            test.check(&answer, as_escape)?;
            Ok((command.len() + answer.len(), time))
        })
    }
}

#[derive(Default)]
struct Tally {
    good: u32,
    bytes: usize,
    time: Duration,
    slowest: Duration,
    errors: BTreeMap<String, u32>,
}

pub fn run(args: &Args, reader: &Reader, output: Output) -> Result<()> {
    let mut route = Route::to(reader);
    let generation = match (
        Connection::to_reader(reader).transaction(|it| Model::of(it)),
        &route,
    ) {
        (Ok(model), _) => model.generation(),
        // The driver may take no escapes. Both generations know the classic form.
        (Err(_), Route::Card(_)) => Generation::Classic,
        (Err(error), Route::Escape(_)) => {
            return Err(error).with_context(|| format!("{} does not answer", reader.name()));
        }
    };
    let (mut tally, mut lost) = (Tally::default(), false);
    let bar = progress(args.count.try_into()?, "exchanges");
    for round in 0..args.count {
        match route.exchange(Test {
            size: args.size,
            generation,
            round,
            delay_s: 0,
        }) {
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
                lost = !recovers(reader);
                if lost {
                    break;
                }
                route = Route::to(reader);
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
        "reader": reader.name(),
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
        ("Reader", Some(reader.name())),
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
            recovery::LIMIT.as_secs()
        );
    }
    ensure!(errors == 0, "{errors} of {total} exchanges failed");
    Ok(printed?)
}
