//! Whatever is not a CCID byte stream plays a TCP coupler towards the one session.
//!
//! Each protocol has a state machine with no I/O, and a thin runner that puts it
//! between a [`HostSocket`] and the real thing.

#[cfg(feature = "program")]
pub mod ble;
mod ble_coupler;
#[cfg(feature = "program")]
mod host_socket;

pub use ble_coupler::{BleAddress, BleCoupler};
#[cfg(feature = "program")]
pub use host_socket::HostSocket;
