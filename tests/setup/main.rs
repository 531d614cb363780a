//! The set-up and diagnosis commands, each test on a throw-away machine.

#![allow(clippy::unwrap_used)]

mod add;
mod addresses;
mod alerts;
mod allow;
mod apply;
mod causes;
mod changes;
mod demo;
mod discover;
mod doctor;
mod editing;
mod fleet;
mod guides;
mod install;
mod keys;
mod manual;
mod mistakes;
mod probe;
mod ready;
mod released;
mod selftest;
mod service;
mod set;
mod status;
mod ufr;
mod unit;

use ccid_bridge_rig::{self as common, machine, site};
