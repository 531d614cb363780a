//! Storage cards as PC/SC part 3 presents them: ATRs, status words, and the
//! APDUs that read and write their memory.
//!
//! Nothing here does I/O. The caller brings a [`Channel`], which is PC/SC in
//! the program and a transcript from a manual in the tests.

pub mod atr;
pub mod atr_list;
mod authentication;
mod blank;
pub mod classic;
pub mod desfire;
pub mod dialect;
pub mod dump;
mod error_code;
mod extent;
pub mod identify;
pub mod instruction;
mod interpreter;
pub mod iso15693;
mod key_file;
pub mod layout;
pub mod legic;
mod locks;
mod measure;
mod memory;
mod mirror;
mod models;
mod names;
pub mod ndef;
mod password;
pub mod recording;
pub mod restore;
pub mod script;
pub mod sle;
pub mod status;
pub mod tlv;
pub mod type2;
pub mod uid;
mod value;
mod write;

use ccid_bridge_proto::proto;
use ccid_bridge_text as text;

pub use error_code::ErrorCode;
pub use interpreter::{Interpreter, Leftovers};
pub use memory::{Block, Contents, Hidden, Memory, Options};
pub use mirror::Mirror;
pub use password::Protection;
pub use restore::Scope;
pub use write::Force;

/// A connection to one card.
pub trait Channel {
    /// Returns the response with its status word.
    fn transmit(&mut self, apdu: &[u8]) -> anyhow::Result<Vec<u8>>;

    /// Starts the card afresh.
    fn reset(&mut self) -> anyhow::Result<()>;

    /// Takes the card's power away and gives it back. An SLE 4442 remembers its PIN through a mere reset.
    fn power_cycle(&mut self) -> anyhow::Result<()> {
        self.reset()
    }

    /// Fails if the user wants the command to end. It is asked only where stopping harms no card.
    fn check_interruption(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    /// Tells the user of something that does not stop the command.
    fn warn(&mut self, _about: &str) {}
}

/// The lines of a file that say something, numbered from 1 and without comments.
fn significant_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().map(without_comment);
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

fn without_comment(line: &str) -> &str {
    let before = |mark| line.find(mark).unwrap_or(line.len());
    line[..before("#").min(before("//"))].trim()
}
