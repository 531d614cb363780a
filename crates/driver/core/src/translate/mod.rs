//! Makes a device that does not speak CCID over a byte stream look like a TCP coupler, so that one
//! session serves every kind of device.
//!
//! A *translator* is a state machine with no I/O. A thin runner puts it between the real device
//! and a [`HostSocket`], whose other end is the session's link. `ufr` is one translator, and the
//! program's `ble` is the other.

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
