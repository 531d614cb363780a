//! Whatever is not a CCID byte stream plays a TCP coupler towards the one session.
//!
//! Each protocol has a state machine with no I/O, and a thin runner that puts it
//! between a [`HostSocket`] and the real thing.

pub mod ble_coupler;
mod connector;
mod extension;
mod host_socket;
mod protocol;
pub mod ufr;

pub use ble_coupler::{BleAddress, BleCoupler, PowerState};
pub use connector::Connector;
pub use extension::ExtensionTimer;
pub use host_socket::HostSocket;
pub use protocol::Protocol;
