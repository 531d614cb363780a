//! The commands that use cards and commission couplers: the real program
//! through a real pcscd, and each vendor's dialect against its manual.

#![allow(clippy::unwrap_used)]

#[path = "../common/mod.rs"]
mod common;

mod apdu;
mod bench;
mod classic;
mod dialects;
mod escapes;
mod foreign;
mod formats;
mod identify;
mod layouts;
mod reader;
mod registers;
mod springcore;
mod tags;
mod transcript;
mod transfer;
mod watch;
