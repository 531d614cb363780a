//! `ccid-bridge watch`: keeps a thread on each slot, and prints what they see.

mod slot;

use std::collections::BTreeMap;
use std::ffi::CString;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use ccid_bridge::text::printable;
use clap::builder::NonEmptyStringValueParser;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pcsc::{Context, Scope};
use serde_json::json;

use super::client::terminal::{Output, note};
use super::client::{Filter, explain, list_readers};
use super::host::pcscd::Pcscd;
use slot::{Event, Movement, Watcher};

/// How soon a new reader, or a restarted pcscd, is noticed.
const SCAN_PERIOD: Duration = Duration::from_millis(500);
/// A reader is gone once so many scans have missed it. A pcscd that is starting
/// or stopping lists none for a moment.
const MISSED_SCANS: u8 = 6;
/// A pcscd that is starting, or a rule that polkit is yet to read, looks like a refusal too.
const REFUSED_SCANS: u8 = 6;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Each line has five fields, parted by tabs: the time in UTC, `tap` or \
    `removal`, the reader, the card's type and its UID. What is unknown is `-`."
)]
pub struct Args {
    /// A name from the configuration, or part of a PC/SC name [default: every reader]
    #[arg(short, long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    reader: Option<String>,
    /// The slot, counted from 0 [default: every slot]
    #[arg(long)]
    slot: Option<u8>,
    /// End after this many taps
    #[arg(long, value_name = "TAPS", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    output: Output,
}

enum Post {
    Running(JoinHandle<Watcher>),
    /// It remembers its card, so that a restart of pcscd is not a second tap.
    Idle {
        watcher: Watcher,
        missed: u8,
    },
}

struct Supervisor {
    filter: Filter,
    events: Sender<Event>,
    context: Option<Context>,
    posts: BTreeMap<CString, Post>,
    last_note: String,
    refusals: u8,
}

impl Supervisor {
    fn readers(&mut self) -> Result<Vec<CString>, pcsc::Error> {
        let context = self.context.take();
        let context = context.map_or_else(|| Context::establish(Scope::System), Ok)?;
        let names = list_readers(&context)?;
        self.context = Some(context);
        Ok(self.filter.apply(names))
    }

    /// Whether waiting is in vain. polkit never refuses root.
    fn is_refused(&self) -> bool {
        self.refusals == REFUSED_SCANS
            && !nix::unistd::geteuid().is_root()
            && Pcscd::find().asks_polkit()
    }

    fn say(&mut self, message: String) {
        if message != self.last_note {
            note(&message);
            self.last_note = message;
        }
    }

    fn scan(&mut self) {
        let listed = self.readers();
        self.refusals = match listed {
            Err(pcsc::Error::SecurityViolation) => self.refusals.saturating_add(1),
            _ => 0,
        };
        let names = match listed {
            Ok(names) => names,
            Err(error) => return self.say(format!("{}; waiting", explain(error))),
        };
        let shown: Vec<_> = names.iter().map(|name| name.to_string_lossy()).collect();
        self.say(match shown.is_empty() {
            true => "no reader matches; waiting for one".into(),
            false => format!("watching {}", shown.join(", ")),
        });
        for name in &names {
            let new = || Post::Idle {
                watcher: Watcher::new(name.clone(), self.events.clone()),
                missed: 0,
            };
            self.posts.entry(name.clone()).or_insert_with(new);
        }
        let posts = std::mem::take(&mut self.posts).into_iter();
        let kept = posts.filter_map(|(name, post)| {
            let (mut watcher, missed) = match post {
                Post::Running(thread) if thread.is_finished() => (thread.join().ok()?, 1),
                Post::Running(_) => return Some((name, post)),
                Post::Idle { watcher, missed } => (watcher, missed + 1),
            };
            if names.contains(&name) {
                Some((name, Post::Running(std::thread::spawn(|| watcher.run()))))
            } else if missed < MISSED_SCANS {
                Some((name, Post::Idle { watcher, missed }))
            } else {
                watcher.lose_card();
                None
            }
        });
        self.posts = kept.collect();
    }
}

pub fn run(args: &Args, config: Option<&Path>) -> Result<()> {
    let (sender, events) = mpsc::channel();
    let mut supervisor = Supervisor {
        filter: Filter::new(args.reader.as_deref(), args.slot, config),
        events: sender,
        context: None,
        posts: BTreeMap::new(),
        last_note: String::new(),
        refusals: 0,
    };
    // On a thread of its own, since a pcscd that hangs would hold up printing.
    let scanner = std::thread::spawn(move || {
        while !supervisor.is_refused() {
            supervisor.scan();
            std::thread::sleep(SCAN_PERIOD);
        }
    });
    let mut taps = 0;
    while args.count != Some(taps) && has_audience() {
        if scanner.is_finished() {
            return Err(explain(pcsc::Error::SecurityViolation));
        }
        if let Ok(event) = events.recv_timeout(SCAN_PERIOD) {
            print(&event, args.output)?;
            taps += u64::from(event.movement == Movement::Tap);
        }
    }
    Ok(())
}

/// False once a pipe's far end has closed, so that `watch | head -1` ends without another tap.
fn has_audience() -> bool {
    let stdout = io::stdout();
    let mut fds = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    poll(&mut fds, PollTimeout::ZERO) != Ok(1)
}

fn print(event: &Event, output: Output) -> io::Result<()> {
    let time = humantime::format_rfc3339_millis(event.time).to_string();
    let movement = match event.movement {
        Movement::Tap => "tap",
        Movement::Removal => "removal",
    };
    let card = &event.card;
    let uid = card.uid.as_ref().map(hex::encode_upper);
    let line = match output.json {
        true => json!({
            "time": time,
            "event": movement,
            "reader": event.reader,
            "type": card.name(),
            "uid": uid,
            "atr": card.atr.as_ref().map(hex::encode_upper),
        })
        .to_string(),
        false => {
            let [name, uid] = [card.name(), uid].map(|known| known.unwrap_or_else(|| "-".into()));
            format!(
                "{time}\t{movement}\t{}\t{name}\t{uid}",
                printable(&event.reader)
            )
        }
    };
    writeln!(io::stdout(), "{line}")
}
