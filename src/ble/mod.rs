//! Reaches a coupler over Bluetooth LE (chapter 5), through BlueZ on D-Bus.
//!
//! The link is one end of a pipe in memory. A task on the other end plays a TCP
//! coupler, so that the ordinary session runs on it, with its timeouts and its
//! recovery. Each link has a bus connection and a radio connection of its own,
//! and any failure ends both: nothing from one link can turn up in the next.

mod battery;
mod bridge;
mod bus;
mod cards;
mod connection;
mod discovery;
mod error;
mod gatt;
mod information;
mod long_call;
mod objects;
mod pairing;
mod profile;
#[cfg(test)]
mod tests;
mod translator;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use discovery::{Nearby, SCAN_TIME, check, scan};
pub use pairing::{has_bond, pair};

use crate::cause::{Cause, Trouble};
use crate::config::ReaderConfig;
use crate::link::Link;
use crate::translate::ble_coupler::{Later, Radio};
use crate::translate::{BleCoupler, Connector, HostSocket, PowerState};
use bridge::Bridge;
use bus::Bus;
use discovery::Peer;
use error::BleError;
use objects::Objects;

/// How long a coupler that lacks its bond is left alone before we look again.
/// Looking would cancel the pairing that we ask for.
const PAIRING_PEACE: Duration = Duration::from_secs(20);
/// BlueZ ends an adapter's connections before it says that the adapter is off.
const ADAPTER_NEWS_WAIT: Duration = Duration::from_millis(250);

/// The way to any reader's coupler. The driver library has only `wired_connector`, since it must
/// not link D-Bus.
pub fn connector_of(reader: &ReaderConfig) -> Option<Connector> {
    match reader.ble_coupler() {
        Some(coupler) => Some(Connector::Ble(Box::new(BleConnector::new(coupler)))),
        None => reader.wired_connector(),
    }
}

/// What outlasts one link.
#[derive(Debug, Default)]
struct Shared {
    power: Arc<Mutex<PowerState>>,
    failure: Mutex<Option<BleError>>,
    bond_missed: Mutex<Option<Instant>>,
    /// The count that the coupler gave, after another had to be assumed.
    slots: Mutex<Option<u8>>,
    /// Held from the start of an attempt until its radio connection has ended.
    radio: Arc<tokio::sync::Mutex<()>>,
}

/// Clones stand for the same coupler.
#[derive(Clone, Debug)]
pub struct BleConnector {
    coupler: BleCoupler,
    shared: Arc<Shared>,
}

impl BleConnector {
    pub fn new(coupler: BleCoupler) -> Self {
        Self {
            coupler,
            shared: Arc::default(),
        }
    }

    /// One link from start to end. It runs as a task, so that it can disconnect
    /// even after the caller has stopped waiting.
    async fn run_link(
        &self,
        mut socket: HostSocket,
        mut ready: oneshot::Sender<Result<(), BleError>>,
    ) {
        let found = tokio::select! {
            found = self.find() => found,
            () = ready.closed() => return,
        };
        let (mut bus, peer) = match found {
            Ok(found) => found,
            Err(error) => return drop(ready.send(Err(error))),
        };
        let opening = async {
            connection::connect(&mut bus, &peer).await?;
            let slots = self.shared.slots.lock().or(self.coupler.slots);
            Bridge::open(
                &mut bus,
                &peer,
                BleCoupler {
                    slots,
                    ..self.coupler
                },
                &mut socket,
            )
            .await
        };
        let opened = tokio::select! {
            opened = opening => Some(opened),
            () = ready.closed() => None,
        };
        match opened {
            Some(Ok(mut bridge)) => {
                let _ = ready.send(Ok(()));
                let ended = bridge.run(&mut bus, &mut socket, &self.shared.power).await;
                *self.shared.power.lock() = PowerState::default();
                match ended {
                    Ok(()) => bridge.close(&mut bus).await,
                    Err(error) => {
                        let error = self.explain(error, &mut bus, &peer).await;
                        *self.shared.failure.lock() = Some(error);
                    }
                }
            }
            Some(Err(error)) => match self.explain(error, &mut bus, &peer).await {
                // That connection is not ours to end.
                error @ BleError::Busy(_) => return drop(ready.send(Err(error))),
                // The kernel ends a connection for which the coupler has no key.
                BleError::Lost => {
                    let _ = ready.send(Err(BleError::HungUp(peer.address)));
                    // If the bus has failed, disconnecting says so.
                    let _ = connection::await_second_try(&mut bus, &peer).await;
                }
                error => drop(ready.send(Err(error))),
            },
            None => {}
        }
        drop(socket);
        // If this fails, the next attempt finds the coupler connected and tries again.
        if let Err(error) = connection::disconnect(&mut bus, &peer).await {
            tracing::debug!("{}: cannot disconnect: {error}", peer.address);
        }
    }

    async fn find(&self) -> Result<(Bus, Peer), BleError> {
        let mut bus = Bus::open().await?;
        let missed = *self.shared.bond_missed.lock();
        if missed.is_some_and(|at| at.elapsed() < PAIRING_PEACE)
            && !discovery::is_bonded(&bus.objects, self.coupler.address)?
        {
            return Err(BleError::NoBond(self.coupler.address));
        }
        let found = async {
            let peer = discovery::locate_usable(&mut bus, self.coupler).await?;
            connection::end_leftover(&mut bus, &peer, self.coupler.require_bond).await?;
            Ok(peer)
        };
        let peer = found.await.inspect_err(|error| self.remember(error))?;
        Ok((bus, peer))
    }

    /// Looks behind a failure: BlueZ reports many causes as a call that failed.
    async fn explain(&self, error: BleError, bus: &mut Bus, peer: &Peer) -> BleError {
        let mut error = error.about(peer.address, peer.bonded);
        if let BleError::Lost | BleError::Refused { .. } | BleError::Unreachable(..) = error {
            let is_adapter = |objects: &Objects| peer.check_adapter(objects).is_err();
            let _ = bus.wait_until(ADAPTER_NEWS_WAIT, is_adapter).await;
            error = match (peer.check_connected(&bus.objects), error) {
                (Err(BleError::Lost), error @ BleError::Unreachable(..)) | (Ok(()), error) => error,
                (Err(cause), _) => cause,
            };
        }
        self.remember(&error);
        error
    }

    fn remember(&self, error: &BleError) {
        *self.shared.bond_missed.lock() = matches!(error, BleError::NoBond(_)).then(Instant::now);
        if let BleError::SlotCount(count) = error {
            *self.shared.slots.lock() = Some(*count);
        }
    }

    async fn open(&self) -> Result<Link, Trouble> {
        let radio = self.shared.radio.clone().lock_owned().await;
        *self.shared.failure.lock() = None;
        let (ours, link) = HostSocket::pair();
        let (ready, outcome) = oneshot::channel();
        let connector = self.clone();
        tokio::spawn(async move {
            connector.run_link(ours, ready).await;
            drop(radio);
        });
        outcome
            .await
            .map_err(|error| Trouble::new(Cause::Other, error))??;
        Ok(link)
    }
}

impl Radio for BleConnector {
    fn connect(&mut self) -> Later<'_, Result<Link, Trouble>> {
        Box::pin(self.open())
    }

    fn last_failure(&mut self) -> Option<Trouble> {
        self.shared.failure.lock().take().map(Trouble::from)
    }

    fn power(&self) -> Arc<Mutex<PowerState>> {
        self.shared.power.clone()
    }

    fn disconnected(&self) -> Later<'_, ()> {
        Box::pin(async { drop(self.shared.radio.lock().await) })
    }
}
