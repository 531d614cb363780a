//! Storage cards as PC/SC part 3 presents them: ATRs, status words, and the
//! APDUs that read and write their memory.
//!
//! Nothing here does I/O. The caller brings a [`Channel`], which is PC/SC in
//! the program and a transcript from a manual in the tests.

pub mod atr;
pub mod classic;
pub mod dialect;
mod error_code;
pub mod instruction;
mod interpreter;
pub mod layout;
mod locks;
mod measure;
mod memory;
mod names;
pub mod script;
pub mod status;
mod write;

pub use error_code::ErrorCode;
pub use interpreter::Interpreter;
pub use memory::{Block, Contents, Hidden, Memory, UNREADABLE_FILL};
pub use write::Force;

/// A connection to one card.
pub trait Channel {
    /// Returns the response with its status word.
    fn transmit(&mut self, apdu: &[u8]) -> anyhow::Result<Vec<u8>>;

    /// Starts the card afresh.
    fn reset(&mut self) -> anyhow::Result<()>;
}

/// The lines of a file that say something, numbered from 1 and without `#` comments.
fn significant_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().map(without_comment);
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

fn without_comment(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim()
}
