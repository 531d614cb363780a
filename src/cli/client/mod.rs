//! What the commands that go through PC/SC share: finding the reader, talking
//! to it inside a transaction, and dealing with the user's files and terminal.

mod connection;
pub mod files;
mod select;
pub mod terminal;

pub use connection::{Connection, Exchange, explain};
pub use select::{Choice, Filter, Reader, list_readers};
