//! The one way to a coupler, whatever is in between.

use std::sync::Arc;

use parking_lot::Mutex;

use super::ble_coupler::{PowerState, Radio};
use super::ufr::{Remarks, UfrConnector};
use crate::cause::Trouble;
use crate::link::{Link, Opener};

/// For each link: `connect`, drop the link, then `closed` or `last_failure`. At the end: `finish`.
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
            // Boxed, or every reader's task would be as large.
            Self::Ufr(connector) => Box::pin(connector.connect()).await,
            Self::Ble(connector) => connector.connect().await,
        }
    }

    /// For when the last link never came up: a host name may have a better address.
    pub fn pass_over_address(&mut self) {
        match self {
            Self::Direct(opener) => opener.pass_over_address(),
            Self::Ufr(connector) => connector.pass_over_address(),
            Self::Ble(_) => {}
        }
    }

    /// After a `Link::Relayed` has been dropped: returns when the real link behind it is closed too.
    /// Bluetooth does not wait, since closing would take back no write.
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

    /// For a connector that has more to show in a trace than the session sees.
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
