//! A simulated coupler, for trying the driver and for testing applications.
//!
//! [`Coupler`] is the coupler's side of the protocol with no I/O and no clock,
//! as strict as the specification. [`Simulator`] puts one on a pseudo-terminal
//! or a loopback port. It models no radio and no real card's timing.

mod alias;
pub mod card;
mod coupler;
mod fault;
mod firmware;
pub mod insertion;
mod line;
pub mod order;
mod port;
mod profile;
mod quirk;
mod server;
mod simulator;
mod slots;
pub mod vpcd;
pub mod wallet;

use ccid_bridge_core::{config, link, translate};
use ccid_bridge_proto::proto;
use ccid_bridge_text as text;

pub use alias::Alias;
pub use coupler::{ClientId, Coupler, Delays, Output, Stats};
pub use fault::{BrokenDescriptor, Fault};
pub use firmware::{Firmware, Panel};
pub use order::Order;
pub use port::Place;
pub use profile::{Model, Profile};
pub use quirk::{Quirk, Quirks};
pub use server::Options;
pub use simulator::Simulator;
pub use slots::Executed;
