//! The simulator's command language: one order a line.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, Instant};

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Parser};

use super::fault::{BrokenDescriptor, Fault, NOISE};
use super::insertion::{Insertion, Slot};
use super::server::Server;
use super::{Coupler, Quirk};
use crate::config::key_file;
use crate::proto::CardStatus;
use crate::translate::Protocol;

#[derive(Debug, Parser)]
#[command(multicall = true, about = None, subcommand_help_heading = "Orders")]
#[command(help_template = "{all-args}")]
struct Line {
    #[command(subcommand)]
    order: Order,
}

#[derive(Clone, Debug, clap::Subcommand)]
pub enum Order {
    /// Put a card in; over another card, this is the fastest possible swap
    Insert(Insertion),
    /// Take the card out
    Remove(Slot),
    /// Put a card in, and take it out again after a while
    Tap {
        #[command(flatten)]
        card: Insertion,
        /// How long it stays, in milliseconds
        #[arg(long, default_value_t = 300)]
        ms: u32,
    },
    /// Print the slots, how many commands their scripts have unplayed, and what the host has done, as JSON
    Status,
    /// Set the tamper switches, one bit each
    Tamper { state: u8 },
    /// Spoil the next APDU; several faults queue up for one APDU each
    Fault {
        fault: Fault,
        /// Spoil the next power-on instead
        #[arg(long)]
        power_on: bool,
        /// Let so many APDUs pass first
        #[arg(
            long,
            value_name = "COUNT",
            default_value_t = 0,
            conflicts_with = "power_on"
        )]
        after: u16,
        /// Spoil and count only this slot's commands [default: those of any slot]
        #[arg(long)]
        slot: Option<u8>,
    },
    /// Depart from the specification from now on
    Quirk {
        quirk: Quirk,
        #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off", default_value = "on")]
        on: bool,
    },
    /// Send a few stray bytes now
    Noise,
    /// Send many notifications that report no change
    Flood {
        #[arg(default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
        count: u32,
    },
    /// Restart the coupler
    Restart {
        /// Without the start-up string
        #[arg(long)]
        quiet: bool,
    },
    /// Cut the coupler's power
    Off,
    /// Pull out the serial adapter or the network cable's far end
    Unplug,
    /// Go silent without closing anything
    Freeze,
    /// Undo off, unplug or freeze
    On,
    /// Echo the host's bytes, as a two-wire RS-485 adapter may
    Echo {
        #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off")]
        on: bool,
    },
    /// Send every byte by itself
    Trickle {
        #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off")]
        on: bool,
    },
    /// Break the descriptors or, with no argument, mend them; then restart
    Descriptor { broken: Option<BrokenDescriptor> },
    /// Restart with the key in this file or, with no argument, unable to authenticate
    Key { file: Option<PathBuf> },
    /// Restart as one that takes any key, and cannot prove that it has it
    Impostor {
        #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off", default_value = "on")]
        on: bool,
    },
    /// Restart as another coupler on the same address
    Replace { serial_number: String },
}

impl FromStr for Order {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let line = Line::try_parse_from(words_of(line)).map_err(|error| error.to_string())?;
        Ok(line.order)
    }
}

/// Quotes work as in a shell. A lone quote, or a backslash before no space, is part of its word.
pub fn words_of(line: &str) -> Vec<String> {
    let is_quoted = line.contains(['"', '\'']) || line.contains("\\ ");
    let quoted = is_quoted.then(|| shlex::split(line)).flatten();
    quoted.unwrap_or_else(|| line.split_whitespace().map(String::from).collect())
}

impl Order {
    /// Those that it reads.
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let files = match self {
            Self::Insert(card) | Self::Tap { card, .. } => {
                [card.dump.as_mut(), card.script.as_mut()]
            }
            Self::Key { file } => [file.as_mut(), None],
            _ => [None, None],
        };
        files.into_iter().flatten()
    }

    pub fn insertion(&self) -> Option<&Insertion> {
        match self {
            Self::Insert(card) | Self::Tap { card, .. } => Some(card),
            _ => None,
        }
    }

    fn applies_to(&self, protocol: Protocol) -> bool {
        let is_ufr = protocol == Protocol::Ufr;
        match self {
            Self::Quirk { quirk, .. } => is_ufr == quirk.is_a_ufrs(),
            Self::Tamper { .. }
            | Self::Flood { .. }
            | Self::Descriptor { .. }
            | Self::Key { .. }
            | Self::Impostor { .. } => !is_ufr,
            _ => true,
        }
    }

    pub(super) fn carry_out(self, server: &mut Server) -> Result<String, String> {
        let (now, serial) = (Instant::now(), server.is_serial());
        let coupler = &mut server.coupler;
        if !self.applies_to(coupler.protocol()) {
            return Err(format!(
                "that does not apply to the {} framing",
                coupler.protocol().name()
            ));
        }
        match self {
            Self::Insert(card) => return card.insert(coupler, now),
            Self::Tap { card, ms } => {
                let uid = card.insert(coupler, now)?;
                coupler.remove_at(card.slot.slot, now + Duration::from_millis(ms.into()));
                return Ok(uid);
            }
            Self::Remove(slot) => {
                let slot = slot.of(coupler)?;
                coupler.remove(now, slot);
            }
            Self::Status => return Ok(status(coupler, server.baud)),
            Self::Tamper { state } => coupler.set_tamper(now, state),
            Self::Quirk { quirk, on } => coupler.quirks.set(quirk, on),
            Self::Fault { fault, .. } if fault.needs_a_key() && coupler.sealing.key.is_none() => {
                return Err("that fault needs a sealed link: see --key-file".into());
            }
            Self::Key { file } => {
                let key = file.map(|path| key_file::load(&path)).transpose();
                let key = key.map_err(|error| format!("cannot use the key file: {error}"))?;
                let role = coupler
                    .sealing
                    .key
                    .as_ref()
                    .map(|(role, _)| *role)
                    .unwrap_or_default();
                coupler.sealing.key = key.map(|key| (role, key));
                coupler.restart(true);
            }
            Self::Impostor { on } => {
                coupler.sealing.is_impostor = on;
                coupler.restart(true);
            }
            Self::Fault {
                fault,
                power_on,
                after,
                slot,
            } if fault.can_occur_with(coupler.protocol()) => {
                let slot = slot.map(|slot| Slot { slot }.of(coupler)).transpose()?;
                if power_on {
                    coupler.power_on_faults.add(fault, slot, after);
                } else {
                    coupler.faults.add(fault, slot, after);
                }
            }
            Self::Fault { .. } => {
                return Err(format!(
                    "the {} framing cannot show that fault",
                    coupler.protocol().name()
                ));
            }
            Self::Noise => coupler.babble(NOISE),
            Self::Flood { count } => (0..count).for_each(|_| coupler.notify(now, true)),
            Self::Restart { quiet } => coupler.restart(!quiet),
            Self::Off => {
                coupler.restart(false);
                coupler.frozen = true;
                if !serial {
                    server.unplug();
                }
            }
            Self::Unplug => server.unplug(),
            Self::Freeze => coupler.frozen = true,
            Self::On => {
                coupler.frozen = false;
                server.plug().map_err(|error| error.to_string())?;
            }
            Self::Echo { on } => server.echo = on,
            Self::Trickle { on } => server.trickle = on,
            Self::Descriptor { broken } => {
                coupler.broken_descriptor = broken;
                coupler.restart(true);
            }
            Self::Replace { serial_number } => {
                coupler.identity().serial_number = serial_number;
                coupler.restart(true);
            }
        }
        Ok(String::new())
    }
}

fn status(coupler: &mut Coupler, baud: Option<u32>) -> String {
    let slots: Vec<_> = (0..coupler.identity().capabilities.slots)
        .map(|slot| {
            let powered = coupler.card_status(slot) == CardStatus::Active;
            let uid = coupler.uid(slot).map(hex::encode_upper);
            let mut status = serde_json::json!({ "uid": uid, "powered": powered });
            if let Some(count) = coupler.unplayed(slot) {
                status["unplayed"] = count.into();
            }
            status
        })
        .collect();
    let mut status = serde_json::json!(coupler.stats());
    status["baud"] = baud.into();
    status["slots"] = slots.into();
    status["panel"] = serde_json::json!(coupler.panel());
    status.to_string()
}
