//! Makes and ends the radio connection to a device.

use std::time::Duration;

use tokio::time::timeout;

use super::BleError;
use super::bus::{Bus, CALL_TIMEOUT};
use super::discovery::{Peer, SCAN_TIME};
use super::gatt::Gatt;
use super::objects::{DEVICE, Objects};

/// BlueZ would wait some 40 s for an absent coupler before anything could be logged.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The first time, listing the services takes a hundred or so radio exchanges.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(20);

/// Ends a connection that someone left open. The coupler may hold the first
/// part of a command from it, which ours would complete.
pub async fn end_leftover(bus: &mut Bus, peer: &Peer, require_bond: bool) -> Result<(), BleError> {
    if !is_connected(&bus.objects, peer) {
        return Ok(());
    }
    // If a pairing made it, it is not done before this.
    await_services(bus, peer).await?;
    bus.refresh().await?;
    if bus.objects.is(&peer.path, DEVICE, "ServicesResolved") {
        // A wrong address must not cost someone their keyboard.
        Gatt::choose(&bus.objects, peer, require_bond)?;
    }
    disconnect(bus, peer).await
}

/// Returns once the characteristics of a new connection are known.
pub async fn connect(bus: &mut Bus, peer: &Peer) -> Result<(), BleError> {
    let (path, address) = (peer.path.as_str(), peer.address);
    bus.listen(&format!("path_namespace='{path}'")).await?;
    let pending = bus.start((path, DEVICE, "Connect"), &()).await?;
    let connected = timeout(CONNECT_TIMEOUT, bus.finish(pending)).await;
    connected.map_err(|_| BleError::Unreachable(address, "no answer".into()))??;
    // The signal that says so may still be on its way.
    bus.refresh().await?;
    if !await_services(bus, peer).await? {
        return Err(BleError::Unresolved(address));
    }
    bus.refresh().await?;
    peer.check_connected(&bus.objects)
}

/// When the kernel ends a connection for which the coupler has lost its key, BlueZ may make a
/// second one to list the services. It must not be cancelled: if the cancel crosses the adapter's
/// news of it, Linux forgets a connection that the adapter keeps, and the coupler stops advertising.
pub async fn await_second_try(bus: &mut Bus, peer: &Peer) -> Result<(), BleError> {
    if !peer.bonded {
        return Ok(());
    }
    bus.refresh().await?;
    let is_over = |objects: &Objects| {
        is_connected(objects, peer)
            || objects.get(&peer.path, DEVICE).is_none()
            || peer.check_adapter(objects).is_err()
    };
    bus.wait_until(SCAN_TIME, is_over).await.map(drop)
}

/// Also cancels a `Connect`. BlueZ keeps the connection for another 2 s, in
/// which `Connect` would succeed at once, so this waits for its end.
pub async fn disconnect(bus: &mut Bus, peer: &Peer) -> Result<(), BleError> {
    match bus.call((&peer.path, DEVICE, "Disconnect"), &()).await {
        // If it is refused because there is no connection, all is well.
        Ok(_) | Err(BleError::Refused { .. }) => {}
        Err(error) => return Err(error),
    }
    let ended = bus.wait_until(CALL_TIMEOUT, |objects| !is_connected(objects, peer));
    ended
        .await?
        .then_some(())
        .ok_or(BleError::Hung("Disconnect"))
}

/// Returns false if they are neither listed in time, nor the connection lost.
pub async fn await_services(bus: &mut Bus, peer: &Peer) -> Result<bool, BleError> {
    let settled = |objects: &Objects| {
        objects.is(&peer.path, DEVICE, "ServicesResolved") || !is_connected(objects, peer)
    };
    bus.wait_until(RESOLVE_TIMEOUT, settled).await
}

fn is_connected(objects: &Objects, peer: &Peer) -> bool {
    objects.is(&peer.path, DEVICE, "Connected")
}
