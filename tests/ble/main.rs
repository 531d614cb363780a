//! Bluetooth couplers, end to end: a PC/SC client, a real pcscd, the real daemon
//! and a private dbus-daemon, on which a stand-in for BlueZ fronts the simulator.
//! No radio is involved.

#![allow(clippy::unwrap_used)]

mod bluez;
mod bonding;
mod commands;
mod everyday;
mod faults;
mod outages;
mod sealing;
mod site;

use ccid_bridge_rig::{self as common, machine};
