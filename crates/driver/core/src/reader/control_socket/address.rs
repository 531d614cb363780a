//! Where the control sockets are. The owners and the program both work that out here.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Owner;
use crate::config::{Config, ReaderConfig};

/// The variable that tells libpcsclite where pcscd is. A process reads it only once.
pub const SOCKET_VARIABLE: &str = "PCSCLITE_CSOCK_NAME";
/// Names the driver's socket for a private pcscd, which has no folder of its own.
/// As in systemd, a name that begins with `@` is an abstract socket.
pub const DRIVER_SOCKET_VARIABLE: &str = "CCID_BRIDGE_DRIVER_SOCKET";

const USUAL_PCSCD_SOCKET: &str = "/run/pcscd/pcscd.comm";
const DRIVER_SOCKET_NAME: &str = "ccid-bridge.status";

/// The control code, before `SCARD_CTL_CODE`, that asks the driver for a reader's [`Address`].
pub const GET_ADDRESS: u32 = 0x33_CB01;

/// Where to reach the owner of one reader. A label cannot tell that, since two readers may share it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Address {
    /// The daemon's socket, if the daemon owns the link.
    daemon: Option<PathBuf>,
    pub device: String,
}

impl Address {
    pub fn of(config: &Config, reader: &ReaderConfig) -> Self {
        Self {
            daemon: reader.daemon.then(|| Owner::Daemon.socket_path(config)),
            device: reader.device.to_string(),
        }
    }

    pub fn socket(&self) -> PathBuf {
        self.daemon.clone().unwrap_or_else(driver_socket)
    }
}

/// Where applications find pcscd.
pub fn pcscd_socket() -> PathBuf {
    std::env::var_os(SOCKET_VARIABLE).map_or_else(|| USUAL_PCSCD_SOCKET.into(), PathBuf::from)
}

/// Returns the driver's control socket. It lies beside pcscd's own, since pcscd's sandbox leaves no
/// other folder writable.
pub fn driver_socket() -> PathBuf {
    if let Some(named) = std::env::var_os(DRIVER_SOCKET_VARIABLE) {
        return named.into();
    }
    // A container may be given pcscd's folder under another name.
    let beside = pcscd_socket().with_file_name(DRIVER_SOCKET_NAME);
    if beside.exists() {
        return beside;
    }
    Path::new(USUAL_PCSCD_SOCKET).with_file_name(DRIVER_SOCKET_NAME)
}
