//! SpringCard's own commands: escapes and configuration registers.
//!
//! Nothing here does I/O. The caller brings a [`Control`], which is PC/SC in
//! the program and a transcript from a manual in the tests.

pub mod action;
pub mod discovery;
pub mod escape;
pub mod model;
pub mod register;

/// A connection to a coupler, with or without a card.
pub trait Control {
    /// Returns the whole answer.
    fn escape(&mut self, command: &[u8]) -> anyhow::Result<Vec<u8>>;

    /// The vendor's and the product's id, if the driver has them from a descriptor.
    fn usb_ids(&mut self) -> Option<(u16, u16)> {
        None
    }
}
