//! `ccid-bridge demo`: the real library under a real, private pcscd.

use std::ffi::CStr;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use ccid_bridge::pcsc::{await_change, look, private};
use ccid_bridge::proto::{Escapes, Framing};
use ccid_bridge::sim::{Options, Place, Profile, Simulator};
use ccid_bridge::system::library;
use ccid_bridge::testbed::{Reader, Testbed};
use ccid_bridge::text::spaced_hex;
use pcsc::{Context, Protocols, Scope, ShareMode, State};

const GET_UID: [u8; 5] = [0xFF, 0xCA, 0x00, 0x00, 0x00];
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: &Args) -> Result<()> {
    let socket = private::own_socket()?;
    let (link, mode) = (None, None);
    let tcp = Place::Tcp((Ipv4Addr::LOCALHOST, 0).into());
    let mut readers = Vec::new();
    for (label, framing, place, baud) in [
        (
            "Serial coupler",
            Framing::Binary,
            Place::Pty { link, mode },
            Some(38_400),
        ),
        ("TCP coupler", Framing::Tcp, tcp, None),
    ] {
        let profile = Profile::new(framing);
        let options = Options {
            profile,
            place,
            baud,
        };
        readers.push(Reader::start(label, options, &readers)?);
    }
    let testbed = Testbed::start(socket, readers, Escapes::default())?;
    testbed.await_ready()?;
    writeln!(
        io::stdout(),
        "A private pcscd has loaded {} for two simulated couplers.",
        library::FILE_NAME
    )?;

    let context = Context::establish(Scope::System)?;
    for (name, reader) in context.list_readers_owned()?.iter().zip(&testbed.readers) {
        let tapped = tap(&context, name, &reader.simulator);
        tapped.with_context(|| format!("pcscd's log:\n{}", testbed.log()))?;
    }
    Ok(())
}

/// Everything printed here comes from the PC/SC API.
fn tap(context: &Context, reader: &CStr, coupler: &Simulator) -> Result<()> {
    let mut out = io::stdout();
    let mut state = look(context, &[reader.into()])?;
    let mut order = |order: &str, wanted: State| -> Result<(Duration, Vec<u8>)> {
        let start = Instant::now();
        coupler.command(order).map_err(|error| anyhow!(error))?;
        while !state[0].event_state().contains(wanted) {
            let left = PATIENCE.checked_sub(start.elapsed());
            await_change(context, left.ok_or(pcsc::Error::Timeout)?, &mut state)?;
        }
        Ok((start.elapsed(), state[0].atr().to_vec()))
    };
    writeln!(out, "\n{} ({})", reader.to_string_lossy(), coupler.device())?;
    let (took, atr) = order("insert", State::PRESENT)?;
    writeln!(out, "  card seen after {:.1} ms", took.as_secs_f64() * 1e3)?;
    writeln!(out, "  ATR {}", spaced_hex(&atr))?;

    let card = context.connect(reader, ShareMode::Shared, Protocols::ANY)?;
    let mut buffer = [0; pcsc::MAX_BUFFER_SIZE];
    writeln!(out, "  >   {}", spaced_hex(&GET_UID))?;
    writeln!(
        out,
        "  <   {}",
        spaced_hex(card.transmit(&GET_UID, &mut buffer)?)
    )?;

    order("remove", State::EMPTY)?;
    let refusal = card
        .transmit(&GET_UID, &mut buffer)
        .err()
        .context("a removed card answered")?;
    writeln!(out, "  card gone; its handle now gets: {refusal}")?;
    Ok(())
}
