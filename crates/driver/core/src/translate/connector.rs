//! Opens a link to a coupler, directly or through a translator. The reader gets a [`Link`] either
//! way, and need not know what is behind it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::ble_coupler::{PowerState, Radio};
use super::ufr::{Remarks, UfrConnector};
use crate::cause::Trouble;
use crate::link::{Link, Opener};

/// For each link, the owner calls `connect`, drops the link, and then calls `closed` or
/// `last_failure`. When it wants no more links, it calls `finish`.
#[derive(Debug)]
pub enum Connector {
    Direct(Opener),
    Ufr(UfrConnector),
    Ble(Box<dyn Radio>),
}

impl Connector {
    pub async fn connect(&mut self) -> Result<Link, Trouble> {
        match self {
            Self::Direct(opener) => opener.open().await,
            // The future is boxed, or every reader's task would be as large.
            Self::Ufr(connector) => Box::pin(connector.connect()).await,
            Self::Ble(connector) => connector.connect().await,
        }
    }

    /// Has the next attempt try another address of the host name, since the last link never came up.
    pub fn pass_over_address(&mut self) {
        match self {
            Self::Direct(opener) => opener.pass_over_address(),
            Self::Ufr(connector) => connector.pass_over_address(),
            Self::Ble(_) => {}
        }
    }

    /// Waits until the real link behind a dropped `Link::Relayed` is closed too. Bluetooth does not
    /// wait, since closing would take back no write.
    pub async fn closed(&mut self) {
        if let Self::Ufr(connector) = self {
            connector.closed().await;
        }
    }

    /// Why the last link ended, if the connector knows more than "it closed".
    pub fn last_failure(&mut self) -> Option<Trouble> {
        match self {
            Self::Direct(_) => None,
            Self::Ufr(connector) => connector.last_failure(),
            Self::Ble(connector) => connector.last_failure(),
        }
    }

    /// Returns when nothing is left that would outlast the process and keep another host out.
    pub async fn finish(self) {
        if let Self::Ble(connector) = self {
            connector.disconnected().await;
        }
    }

    /// Sets where a translator reports its own exchanges, which the session never sees, for a trace.
    pub fn send_remarks_to(&mut self, remarks: Remarks) {
        if let Self::Ufr(connector) = self {
            connector.send_remarks_to(remarks);
        }
    }

    /// Where it keeps the coupler's battery level and sleep, if it learns of them.
    pub fn power(&self) -> Option<Arc<Mutex<PowerState>>> {
        if let Self::Ble(connector) = self {
            return Some(connector.power());
        }
        None
    }
}
