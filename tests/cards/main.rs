//! The commands that use cards and commission couplers: the real program
//! through a real pcscd, and each vendor's dialect against its manual.

#![allow(clippy::unwrap_used)]

mod apdu;
mod bench;
mod classic;
mod commissioning;
mod damage;
mod desfire;
mod dialects;
mod directory;
mod dumps;
mod escapes;
mod foreign;
mod formats;
mod identify;
mod layouts;
mod leftovers;
mod manuals;
mod mirror;
mod naming;
mod ndef;
mod reader;
mod records;
mod refusals;
mod registers;
mod restore;
mod secrets;
mod shim;
mod springcore;
mod tags;
mod tearing;
mod transcript;
mod transfer;
mod twn4;
mod type2;
mod ufr;
mod vicinity;
mod watch;

use ccid_bridge_rig as common;
