//! The driver and the daemon, end to end, through a real pcscd.

#![allow(clippy::unwrap_used)]

mod abi;
mod configuration;
mod crowding;
mod daemon;
mod everyday;
mod faults;
mod handles;
mod logs;
mod many;
mod models;
mod outages;
mod ports;
mod repair;
mod sealing;
mod simulate;
mod third_party;
mod trace;
mod ufr;
mod usb;

use ccid_bridge_rig as common;
