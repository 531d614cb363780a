//! The commands that set a machine up.

pub mod add;
pub mod allow;
pub mod apply;
pub mod check;
pub mod concerns;
mod document;
pub mod install;
pub mod keys;
mod manifest;
mod payload;
pub mod remove;

use std::fmt::Display;
use std::io::{self, Write};

use ccid_bridge::text::printable;

use super::client::terminal::note;

/// Says what has been done. A closed pipe must not stop a change halfway.
pub fn done(what: impl Display) {
    let _ = writeln!(io::stdout(), "{}", printable(&what.to_string()));
}

pub fn warn(about: impl Display) {
    note(format_args!("warning: {about}"));
}
