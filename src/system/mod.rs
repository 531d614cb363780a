//! This machine: its files, users, pcscd, systemd and polkit, and installing on it.
//!
//! Nothing here prints. What a change has to say goes to the [`Host`] as a [`Notice`].

pub mod account;
pub mod apply;
pub mod change;
pub mod check;
pub mod conflicts;
pub mod document;
pub mod files;
pub mod holders;
mod host;
pub mod install;
pub mod keys;
pub mod library;
mod manifest;
mod payload;
pub mod pcscd;
pub mod polkit;
pub mod port_names;
pub mod reader_conf;
pub mod room;
pub mod survey;
pub mod systemd;

pub use host::{Host, Notice};
