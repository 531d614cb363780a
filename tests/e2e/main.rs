//! The driver, end to end, through a real pcscd.

#![allow(clippy::unwrap_used)]

#[path = "../common/mod.rs"]
mod common;

mod everyday;
