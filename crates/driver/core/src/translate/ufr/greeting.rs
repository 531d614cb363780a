//! Begins a link to a uFR: brings the reader and the host into step, and reads its identity.
//!
//! The reader may be starting, asleep, or in the middle of an earlier host's command. It has no
//! sequence numbers, so all of that must be cleared before any reply can be trusted.

use std::time::Duration;

use super::VENDOR;
use super::error::UfrError;
use super::line::{Line, PING};
use super::packet::{MAX_DATA, Request, code};
use crate::proto::{Capabilities, DeviceDescriptor, Identity};
use crate::text::printable;

/// After a reset the bootloader takes commands of its own, and the vendor's sample sends nothing for
/// this long. Any new link may be a reset: a device server, too, moves RTS when it opens its port.
const BOOT_SILENCE: Duration = Duration::from_millis(1100);
/// How often the greeting may begin: for the link's own reset, after its boot bytes, and once more.
const SILENCES: usize = 3;
/// A guess at the longest that a reader takes to start.
const BOOT_LIMIT: Duration = Duration::from_secs(2);
const WAKE_TIME: Duration = Duration::from_millis(10);
const WAKE_ZEROS: usize = 130;
/// The pause after waking the reader, which may hang if it is spoken to sooner.
const WAKE_PAUSE: Duration = Duration::from_millis(100);
const PING_PATIENCE: Duration = Duration::from_millis(300);

pub const DESELECT: Request<'_> = Request::new(code::DESELECT, [0x64, 0]);

/// Wakes the reader, and pings it until it answers. Fails with `Restarted` if its boot bytes come.
async fn wake(line: &Line) -> Result<(), UfrError> {
    let give_up = line.now() + BOOT_LIMIT;
    let mut is_first = true;
    line.drain(BOOT_SILENCE).await?;
    loop {
        // Zeros wake it: on a serial line some time before the command, over a network in one write with it.
        let filler = line.state().carried.filler();
        line.state().output.extend(filler);
        line.drain(WAKE_TIME).await?;
        let mut burst = vec![0; WAKE_ZEROS];
        burst.extend(Request::new(code::WAKE, [0, 0]).head());
        // An earlier host may have left it blocked by a smart card.
        if !is_first {
            burst.extend(DESELECT.head());
        }
        is_first = false;
        line.state().output.extend(burst);
        line.drain(WAKE_PAUSE).await?;
        line.state().input.clear();
        match line.catch_up(PING, PING_PATIENCE).await {
            Err(UfrError::NoAnswer) if line.now() < give_up => {}
            result => return result.map(drop),
        }
    }
}

/// Returns the reader's identity, and its firmware's version with the build number. It changes
/// nothing in a reader that answers at once.
pub async fn greet(line: &Line) -> Result<(Identity, String), UfrError> {
    for silence in 1.. {
        match wake(line).await {
            Ok(()) => break,
            Err(UfrError::Restarted) if silence < SILENCES => {}
            Err(error) => return Err(error),
        }
    }
    line.state().carried.unanswered.clear();
    // Each has another code, so that no reply to an earlier ping is left after these.
    let ask = |code| line.catch_up(Request::new(code, [0, 0]), line.reply_timeout);
    let serial_number = ask(code::SERIAL_TEXT).await?.data;
    let [major, minor] = ask(code::FIRMWARE).await?.parameters;
    let [build, _] = ask(code::BUILD).await?.parameters;
    let to_bcd = |number: u8| ((number / 10 % 10) << 4) | (number % 10);
    let identity = Identity {
        vendor: VENDOR.into(),
        product: "uFR".into(),
        serial_number: printable(String::from_utf8_lossy(&serial_number).trim_end_matches('\0')),
        device: DeviceDescriptor {
            version: u16::from_be_bytes([to_bcd(major), to_bcd(minor)]),
            ..DeviceDescriptor::default()
        },
        capabilities: Capabilities {
            slots: 1,
            max_command: MAX_DATA,
        },
        capabilities_assumed: false,
    };
    Ok((identity, format!("{major}.{minor}.{build}")))
}
