//! `ccid-bridge watch`.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::mpsc;

use anyhow::Result;
use ccid_bridge::card::uid::UidFormat;
use ccid_bridge::pcsc::{Event, Interest, Movement, SCAN_PERIOD, Supervisor, explain};
use ccid_bridge::system::pcscd::Pcscd;
use ccid_bridge::text::printable;
use clap::builder::NonEmptyStringValueParser;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde_json::json;

use super::terminal::{Output, note};
use super::{choice, values};

/// A pcscd that is starting, or a rule that polkit is yet to read, looks like a refusal too.
const REFUSED_SCANS: u8 = 6;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Each line has five fields, parted by tabs: the time in UTC, `tap` or \
    `removal`, the reader, the card's type and its UID. What is unknown is `-`.\n\n\
    Each --uid-format, for the UID DEADBEEF:\n  \
    hex                  DEADBEEF\n  \
    reversed             EFBEADDE\n  \
    decimal              3735928559\n  \
    reversed-decimal     4022250974\n  \
    decimal-10           3735928559: the last four bytes in ten digits, as printed on EM4102 tags\n  \
    wiegand-26           173,48879: the last three bytes as a facility code and a card number\n  \
    reversed-decimal-10  4022250974: the first four reversed, as many door readers send 34 bits\n  \
    reversed-wiegand-26  190,44510: the first three reversed, as many door readers send 26 bits"
)]
pub struct Args {
    /// A reader's name or label, or whole words of one [default: every reader]
    #[arg(short, long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    reader: Option<String>,
    /// The slot, counted from 0 [default: every slot]
    #[arg(long)]
    slot: Option<u8>,
    /// End after this many taps
    #[arg(long, value_name = "TAPS", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// How to write the UID
    #[arg(long, value_name = "FORMAT", default_value = "hex", ignore_case = true, value_parser = values::uid_format())]
    uid_format: UidFormat,
    /// Show no UID, and so never connect to a card on another driver's reader
    #[arg(long, conflicts_with = "uid_format")]
    no_uid: bool,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: &Args, config: Option<&Path>) -> Result<()> {
    let (sender, events) = mpsc::channel();
    let filter = choice::filter(args.reader.as_deref(), args.slot, config);
    let interest = match args.no_uid {
        true => Interest::Taps,
        false => Interest::Uids,
    };
    let mut supervisor = Supervisor::new(filter, interest, sender, |text| note(text));
    // On a thread of its own, since a pcscd that hangs would hold up printing.
    let scanner = std::thread::spawn(move || {
        while !is_refused(&supervisor) {
            supervisor.run_once()?;
        }
        Err(explain(pcsc::Error::SecurityViolation))
    });
    let mut taps = 0;
    let mut has_warned = false;
    while args.count != Some(taps) && has_audience() {
        if scanner.is_finished() {
            return scanner
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
        if let Ok(event) = events.recv_timeout(SCAN_PERIOD) {
            if !has_warned && let Some(warning) = uid_warning(&event, args.uid_format) {
                note(warning);
                has_warned = true;
            }
            print(&event, args)?;
            taps += u64::from(event.movement == Movement::Tap);
        }
    }
    Ok(())
}

fn uid_warning(event: &Event, format: UidFormat) -> Option<String> {
    if event.is_refused {
        return Some("to see UIDs, run `sudo ccid-bridge allow \"$USER\"`".into());
    }
    let length = event.card.uid.as_ref()?.len();
    let width = format.width()?;
    (length > width).then(|| {
        format!(
            "{} keeps only {width} of this UID's {length} bytes, so different cards can get \
             the same number; hex and decimal keep them all",
            format.name()
        )
    })
}

/// Whether waiting is in vain. polkit never refuses root.
fn is_refused(supervisor: &Supervisor) -> bool {
    supervisor.refusals == REFUSED_SCANS
        && !nix::unistd::geteuid().is_root()
        && Pcscd::find().asks_polkit()
}

/// False once a pipe's far end has closed, so that `watch | head -1` ends without another tap.
fn has_audience() -> bool {
    let stdout = io::stdout();
    let mut fds = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    poll(&mut fds, PollTimeout::ZERO) != Ok(1)
}

fn print(event: &Event, args: &Args) -> io::Result<()> {
    let time = humantime::format_rfc3339_millis(event.time).to_string();
    let movement = match event.movement {
        Movement::Tap => "tap",
        Movement::Removal => "removal",
    };
    let card = &event.card;
    let uid = card.uid.as_ref().map(|uid| args.uid_format.write(uid));
    let line = match args.output.json {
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
