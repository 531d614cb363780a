//! Makes a bond, when the user asks for one. BlueZ keeps a pairing's keys only
//! while the adapter is pairable, and pairs only for a caller that has an agent.

use std::time::Duration;

use tokio::time::timeout;
use zbus::{Message, ObjectPath, OwnedObjectPath, Variant};

use super::BleError;
use super::bus::{Bus, CALL_TIMEOUT, Event, PROPERTIES};
use super::connection;
use super::discovery::{self, Peer};
use super::gatt::Gatt;
use super::objects::{ADAPTER, DEVICE, Objects};
use super::profile::bond_of_services;
use crate::cause::Trouble;
use crate::translate::BleAddress;

const AGENT: &str = "/ccid_bridge/agent";
/// The Security Manager's own limit.
const PAIRING_TIMEOUT: Duration = Duration::from_secs(30);
/// A daemon that has the reader may end a connection, or remove the coupler, under the first.
const ATTEMPTS: usize = 3;

pub async fn has_bond(address: BleAddress) -> Result<bool, Trouble> {
    Ok(discovery::is_bonded(&Bus::open().await?.objects, address)?)
}

/// Replaces any bond that there is, but only once the coupler has been heard.
pub async fn pair(address: BleAddress) -> Result<(), Trouble> {
    let mut bus = Bus::open().await?;
    // Couplers have no keys or display. BlueZ drops the agent when this connection closes.
    let agent = (
        ObjectPath::from_static_str_unchecked(AGENT),
        "NoInputNoOutput",
    );
    let register = ("/org/bluez", "org.bluez.AgentManager1", "RegisterAgent");
    bus.call(register, &agent).await?;
    forget_old_pairing(&mut bus, address).await?;
    for _ in 1..ATTEMPTS {
        match attempt(&mut bus, address).await {
            Err(BleError::PairingFailed(..)) => {}
            ended => return Ok(ended?),
        }
    }
    Ok(attempt(&mut bus, address).await?)
}

async fn forget_old_pairing(bus: &mut Bus, address: BleAddress) -> Result<(), BleError> {
    let peer = discovery::locate(bus, address).await?;
    let Some(device) = bus
        .objects
        .get(&peer.path, DEVICE)
        .filter(|it| it.is("Paired"))
    else {
        return Ok(());
    };
    // A wrong address must not cost someone their keyboard.
    if bond_of_services(device.texts("UUIDs")).is_none() {
        Gatt::choose(&bus.objects, &peer, false)?;
    }
    let is_near = |objects: &Objects| {
        let device = objects.get(&peer.path, DEVICE);
        device.is_some_and(|it| it.is("Connected") || it.value::<i16>("RSSI").is_some())
    };
    if !discovery::scan_until(bus, is_near).await? {
        return Err(BleError::NotFound(address));
    }
    // If a hang-up has left a service connected, BlueZ 5.82 ends only that, and reports success.
    for _ in 0..ATTEMPTS {
        let removal = discovery::forget(bus, &peer).await;
        if !bus.objects.is(&peer.path, DEVICE, "Paired") {
            return Ok(());
        }
        removal?;
    }
    let reason = "BlueZ keeps its old bond".into();
    Err(BleError::PairingFailed(address, reason))
}

async fn attempt(bus: &mut Bus, address: BleAddress) -> Result<(), BleError> {
    let peer = discovery::locate(bus, address).await?;
    if peer.bonded {
        return Ok(());
    }
    let was_pairable = bus.objects.is(&peer.adapter, ADAPTER, "Pairable");
    if !was_pairable {
        set_pairable(bus, &peer, true).await?;
    }
    let bonded = timeout(PAIRING_TIMEOUT, exchange_keys(bus, &peer)).await;
    if bonded.is_err() {
        // Disconnecting alone would leave BlueZ taking the pairing for under way.
        let _ = bus.call((&peer.path, DEVICE, "CancelPairing"), &()).await;
    }
    if !was_pairable {
        set_pairable(bus, &peer, false).await?;
    }
    if bonded == Ok(Ok(true)) {
        connection::await_services(bus, &peer).await?;
    }
    // BlueZ would keep the connection, and nothing else could use the coupler.
    connection::disconnect(bus, &peer).await?;
    // A daemon that missed the bond may have had the coupler removed, which BlueZ puts off until now.
    bus.refresh().await?;
    let reason = match bonded {
        Ok(Ok(true)) if has_keys(&bus.objects, &peer) => return Ok(()),
        Ok(Ok(true)) => "the bond was removed at once".into(),
        Ok(Ok(false)) => "it keeps no bond".into(),
        Ok(Err(BleError::Refused { reason, .. })) => reason,
        Ok(Err(error)) => return Err(error),
        Err(_) => return Err(BleError::Unreachable(address, "no answer".into())),
    };
    Err(BleError::PairingFailed(address, reason))
}

async fn set_pairable(bus: &mut Bus, peer: &Peer, on: bool) -> Result<(), BleError> {
    let setting = (ADAPTER, "Pairable", Variant::from(on));
    (bus.call((&peer.adapter, PROPERTIES, "Set"), &setting).await).map(drop)
}

/// Returns whether the keys were kept.
async fn exchange_keys(bus: &mut Bus, peer: &Peer) -> Result<bool, BleError> {
    let pending = bus.start((&peer.path, DEVICE, "Pair"), &()).await?;
    loop {
        match bus.next(Some(pending)).await? {
            Event::Called(call) => bus.post(&answer(&call, peer)?).await?,
            Event::Returned(_) => break,
            Event::Value(..) | Event::Other => {}
        }
    }
    bus.wait_until(CALL_TIMEOUT, |objects| has_keys(objects, peer))
        .await
}

fn has_keys(objects: &Objects, peer: &Peer) -> bool {
    let device = objects.get(&peer.path, DEVICE);
    device.is_some_and(|it| it.is_bonded())
}

/// As the only agent, ours is also asked about strangers that want to pair meanwhile.
fn answer(call: &Message, peer: &Peer) -> zbus::Result<Message> {
    let (header, body) = (call.header(), call.body());
    let device: zbus::Result<OwnedObjectPath> = match header.member().map(|it| it.as_str()) {
        Some("RequestAuthorization") => body.deserialize(),
        Some("RequestConfirmation") => body.deserialize().map(|(device, _): (_, u32)| device),
        _ => Err(zbus::Error::Unsupported),
    };
    match device {
        Ok(device) if device.as_str() == peer.path => Message::method_return(&header).build(&()),
        _ => Message::error(&header, "org.bluez.Error.Rejected").build(&"not asked for"),
    }
}
