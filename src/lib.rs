//! The parts of the `ccid-bridge` program that never run inside pcscd.
//!
//! The interfaces that stay stable are the IFDHandler C ABI of `libccid_bridge.so`, the
//! configuration file and the program itself. There is no public Rust API: the modules are visible
//! only so that the commands, the tests and the benchmarks can share them. `docs/development/structure.md`
//! says how they fit together.

#![doc(hidden)]

pub mod ble;
pub mod control;
pub mod daemon;
pub mod diagnose;
pub mod pcsc;
pub mod springcard;
pub mod system;
pub mod testbed;

pub use ccid_bridge_cards as card;
pub use ccid_bridge_core::{config, link, logging, reader, translate};
pub use ccid_bridge_proto::{cause, proto, session};
pub use ccid_bridge_sim as sim;
pub use ccid_bridge_text as text;
