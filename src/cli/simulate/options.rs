//! The options of `simulate`, and the coupler that they describe.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use ccid_bridge::proto::{
    Duplex, EXTENDED_DATA_MAX, Escapes, Framing, Generation, KeyRole, StartFlag,
};
use ccid_bridge::sim::{Model, Options, Place, Profile, Simulator, vpcd};
use ccid_bridge::translate::Protocol;
use clap::builder::NonEmptyStringValueParser;

use crate::cli::terminal::wrong_usage;
use crate::cli::{files, values};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "With a command, `ccid-bridge order` gives the orders, and the exit status is the \
    command's.\n\nWithout one, the first line of output is the reader's `device`, and orders come \
    from standard input. Each gets one \
    line, `ok` and any result, or `error`; `help` lists the orders, and `quit` or a signal ends \
    the run."
)]
pub struct Args {
    /// Listen on a loopback port (0 for any) instead of a pseudo-terminal
    #[arg(long, value_name = "[ADDRESS:]PORT", value_parser = loopback, conflicts_with_all = ["link", "mode"])]
    tcp: Option<SocketAddr>,
    /// Keep a symbolic link to the pseudo-terminal here
    #[arg(long, value_name = "PATH")]
    link: Option<PathBuf>,
    /// The pseudo-terminal's permissions, such as 666 for a pcscd under another user
    #[arg(long, value_name = "OCTAL", value_parser = |text: &str| u32::from_str_radix(text, 8))]
    mode: Option<u32>,
    /// The coupler to play [default: one that follows the specification to the letter]
    #[arg(long, ignore_case = true)]
    model: Option<Model>,
    /// [default: the model's; else binary, or tcp with --tcp]
    #[arg(long, value_parser = values::framing())]
    framing: Option<Protocol>,
    /// [default: the model's, or 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=16))]
    slots: Option<u8>,
    /// Pace bytes at this rate, and understand no host at another
    #[arg(long, value_parser = clap::value_parser!(u32).range(1200..))]
    baud: Option<u32>,
    /// Declare extended APDUs
    #[arg(long)]
    extended: bool,
    /// Run in this mode even before a host starts the coupler
    #[arg(long, value_name = "DUPLEX", value_parser = values::duplex())]
    auto_start: Option<Duplex>,
    /// Expect the start flag where the specification prints it, not where the vendor sends it
    #[arg(long)]
    printed_start_flag: bool,
    /// Take only commands that are sealed with the key in this file [default model: M519, or E518 with --tcp]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Which of the coupler's keys that is [default: user]
    #[arg(long, value_parser = values::key_role(), requires = "key_file", ignore_case = true)]
    key_role: Option<KeyRole>,
    /// Hold external cards that connect with the vpcd protocol. Each slot of each reader gets the next port from this one on or, with 0, any free port [default: 35963]
    #[arg(long, value_name = "PORT")]
    vpcd: Option<Option<u16>>,
    /// Carry out this order at the start, such as "insert", on each reader unless it names one; may be repeated
    #[arg(long = "do", value_name = "ORDER", allow_hyphen_values = true)]
    pub orders: Vec<String>,
    /// The reader's name for the command; each further one makes another reader
    #[arg(long = "label", value_name = "TEXT", default_value = "sim", requires = "command", value_parser = NonEmptyStringValueParser::new())]
    pub labels: Vec<String>,
    /// The reader's `escapes` for the command [default: safe]
    #[arg(long, requires = "command", value_parser = values::escapes())]
    pub escapes: Option<Escapes>,
    /// Run this against the coupler, in a private pcscd; needs no root or installation
    #[arg(last = true, conflicts_with_all = ["link", "mode"])]
    pub command: Vec<OsString>,
}

/// Where the external card of one slot connects.
pub struct VpcdPort {
    pub reader: usize,
    pub slot: u8,
    pub address: SocketAddr,
}

fn loopback(text: &str) -> Result<SocketAddr, String> {
    let port_only = text
        .parse()
        .map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    port_only
        .or_else(|_| text.parse())
        .map_err(|_| "write 3999, 127.0.0.1:3999 or [::1]:3999".into())
}

impl Args {
    /// A network model needs no `--tcp`.
    fn address(&self) -> Option<SocketAddr> {
        let wants_pty = self.link.is_some() || self.mode.is_some();
        let is_networked = self.model.is_some_and(|it| it.framing() == Framing::Tcp) && !wants_pty;
        self.tcp
            .or(is_networked.then_some((Ipv4Addr::LOCALHOST, 0).into()))
    }

    pub fn failure(&self) -> String {
        match (self.address(), &self.link) {
            (Some(address), _) => format!("cannot listen on {address}"),
            (None, Some(link)) => format!("cannot make {}", link.display()),
            (None, None) => "cannot make a pseudo-terminal".into(),
        }
    }

    /// Starts to hold external cards, if that is wanted, and returns where they connect.
    pub fn serve_vpcd(&self, simulators: &[&Arc<Simulator>]) -> Result<Vec<VpcdPort>> {
        let Some(first) = self.vpcd else {
            return Ok(Vec::new());
        };
        let first = first.unwrap_or(vpcd::DEFAULT_PORT);
        let mut ports = Vec::new();
        for (reader, &simulator) in simulators.iter().enumerate() {
            for slot in 0..simulator.with(|coupler, _| coupler.identity().capabilities.slots) {
                let offset = if first == 0 { 0 } else { ports.len() };
                let port = u16::try_from(usize::from(first) + offset).ok();
                let port =
                    port.context("--vpcd needs a port for each slot, and the last is 65535")?;
                let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).with_context(|| {
                    format!("cannot listen for a vpcd card on port {port}; --vpcd 0 takes free ports")
                })?;
                let address = listener.local_addr()?;
                let simulator = simulator.clone();
                std::thread::spawn(move || vpcd::serve(&listener, &simulator, slot));
                ports.push(VpcdPort {
                    reader,
                    slot,
                    address,
                });
            }
        }
        Ok(ports)
    }

    pub fn options(&self) -> Result<Options> {
        let usual = self.tcp.map_or(Framing::Binary, |_| Framing::Tcp);
        let springcore = self.tcp.map_or(Model::M519, |_| Model::E518);
        let mut profile = match self.model.or(self.key_file.as_ref().map(|_| springcore)) {
            Some(model) => Profile::of(
                model,
                self.framing
                    .map_or(model.framing(), Protocol::session_framing),
            ),
            None => Profile::speaking(self.framing.unwrap_or(Protocol::Ccid(usual))),
        };
        let is_a_couplers = self.model.is_some()
            || self.key_file.is_some()
            || self.slots.is_some()
            || self.extended
            || self.auto_start.is_some()
            || self.printed_start_flag;
        if self.framing == Some(Protocol::Ufr) && is_a_couplers {
            wrong_usage("a uFR has no model, key, slots, extended APDUs or start");
        }
        let slots = &mut profile.identity.capabilities.slots;
        *slots = self.slots.unwrap_or(*slots);
        profile.auto_start = self.auto_start;
        if self.extended {
            profile.identity.capabilities.max_command = EXTENDED_DATA_MAX;
        }
        if self.printed_start_flag {
            profile.start_flag = StartFlag::ValueH;
        }
        if let Some(path) = &self.key_file {
            let can_seal = profile.identity.device.generation() == Some(Generation::SpringCore);
            if !can_seal || profile.framing == Framing::Ascii {
                wrong_usage("--key-file needs a SpringCore model, and a framing other than ASCII");
            }
            profile.key = Some((self.key_role.unwrap_or_default(), files::read_key(path)?));
        }
        let (link, mode) = (self.link.clone(), self.mode);
        let pty = match self.command.is_empty() {
            true => Place::Pty { link, mode },
            false => Place::AliasedPty,
        };
        Ok(Options {
            profile,
            place: self.address().map_or(pty, Place::Tcp),
            baud: self.baud,
        })
    }
}
