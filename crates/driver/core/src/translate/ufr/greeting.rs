//! The start of a link: brings the reader and the host into step, and learns who the reader is.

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
/// One for the link's own reset, one after its boot bytes, and one to spare.
const SILENCES: usize = 3;
/// A guess at the longest that a reader takes to start.
const BOOT_LIMIT: Duration = Duration::from_secs(2);
const WAKE_TIME: Duration = Duration::from_millis(10);
const WAKE_ZEROS: usize = 130;
/// Spoken to sooner after waking, it may hang.
const WAKE_PAUSE: Duration = Duration::from_millis(100);
const PING_PATIENCE: Duration = Duration::from_millis(300);

pub const DESELECT: Request<'_> = Request::new(code::DESELECT, [0x64, 0]);

/// Fails with `Restarted` as soon as the boot bytes come.
async fn wake(line: &Line) -> Result<(), UfrError> {
    let (give_up, mut is_first) = (line.now() + BOOT_LIMIT, true);
    line.drain(BOOT_SILENCE).await?;
    loop {
        // Zeros wake it: on a serial line some time before the command, over a network in one write with it.
        let filler = line.state().carried.filler();
        line.state().output.extend(filler);
        line.drain(WAKE_TIME).await?;
        let mut burst = [
            &[0; WAKE_ZEROS][..],
            &Request::new(code::WAKE, [0, 0]).head(),
        ]
        .concat();
        // An earlier host may have left it blocked by a smart card.
        if !std::mem::take(&mut is_first) {
            burst.extend(DESELECT.head());
        }
        line.state().output.extend(burst);
        line.drain(WAKE_PAUSE).await?;
        line.state().input.clear();
        match line.catch_up(PING, PING_PATIENCE).await {
            Err(UfrError::NoAnswer) if line.now() < give_up => {}
            result => return result.map(drop),
        }
    }
}

/// Also returns the firmware's whole version. It changes nothing in a reader that answers at once.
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
    let decimal = |number: u8| ((number / 10 % 10) << 4) | (number % 10);
    let identity = Identity {
        vendor: VENDOR.into(),
        product: "uFR".into(),
        serial_number: printable(String::from_utf8_lossy(&serial_number).trim_end_matches('\0')),
        device: DeviceDescriptor {
            version: u16::from_be_bytes([decimal(major), decimal(minor)]),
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
