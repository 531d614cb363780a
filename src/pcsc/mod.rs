//! Being a PC/SC client: choosing a reader, transactions on it, and following its
//! cards. Also a private pcscd to be the client of.

mod connection;
mod error;
mod handle;
pub mod private;
mod reader;
mod select;
mod slot_watcher;
mod states;
mod watch;

pub use connection::{Connection, Exchange};
pub use error::{Forbidden, explain};
pub use handle::connect;
pub use reader::Reader;
pub use select::Filter;
pub use slot_watcher::{Event, Interest, Movement};
pub use states::{await_change, list_readers, look};
pub use watch::{SCAN_PERIOD, Supervisor};
