//! Finds couplers among BlueZ's devices, and scans for those that it has not seen.

use std::collections::BTreeMap;
use std::time::Duration;

use zbus::{ObjectPath, Variant};

use super::BleError;
use super::bus::{Bus, Options};
use super::objects::{ADAPTER, DEVICE, Object, Objects};
use super::profile::bond_of_services;
use crate::cause::Trouble;
use crate::text::printable;
use crate::translate::{BleAddress, BleCoupler};

/// Several advertising intervals even of a coupler that saves power, yet short
/// enough to leave the radio to the adapter's other links in between.
pub const SCAN_TIME: Duration = Duration::from_secs(5);
/// A device with any of these set is in use, or somebody has decided about it.
const KEEPSAKES: [&str; 4] = ["Connected", "Paired", "Trusted", "Blocked"];

/// A device as one adapter knows it.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: BleAddress,
    pub path: String,
    pub adapter: String,
    pub bonded: bool,
}

impl Peer {
    /// An error if BlueZ's objects show that the connection is over.
    pub fn check_connected(&self, objects: &Objects) -> Result<(), BleError> {
        self.check_adapter(objects)?;
        (objects.is(&self.path, DEVICE, "Connected").then_some(())).ok_or(BleError::Lost)
    }

    pub fn check_adapter(&self, objects: &Objects) -> Result<(), BleError> {
        match objects.get(&self.adapter, ADAPTER) {
            None => Err(BleError::NoAdapter),
            Some(adapter) if !adapter.is("Powered") => Err(BleError::AdapterOff),
            Some(_) => Ok(()),
        }
    }
}

impl From<(BleAddress, Object<'_>)> for Peer {
    fn from((address, device): (BleAddress, Object<'_>)) -> Self {
        Self {
            address,
            path: device.path.into(),
            adapter: device.adapter().into(),
            bonded: device.is_bonded(),
        }
    }
}

/// The coupler, unless what is known without connecting rules it out.
pub async fn locate(bus: &mut Bus, address: BleAddress) -> Result<Peer, BleError> {
    // BlueZ forgets a device half a minute after it last saw it, unless it has connected.
    if best_known(&bus.objects, address).is_none() {
        scan_until(bus, |objects| best_known(objects, address).is_some()).await?;
    }
    let device = best_known(&bus.objects, address).ok_or(BleError::NotFound(address))?;
    if !bus.objects.is(device.adapter(), ADAPTER, "Powered") {
        return Err(BleError::AdapterOff);
    }
    if device.is("Blocked") {
        return Err(BleError::Blocked(address));
    }
    Ok(Peer::from((address, device)))
}

/// Like `locate`, but fails if the coupler lacks a bond that it needs: once
/// connected, bluetoothd would pair as soon as the coupler asked it to.
pub async fn locate_usable(bus: &mut Bus, coupler: BleCoupler) -> Result<Peer, BleError> {
    let address = coupler.address;
    let lacks_bond = |device: &Object<'_>| {
        let bond = bond_of_services(device.texts("UUIDs"));
        !device.is_bonded() && bond.is_some_and(|bond| bond.is_needed(coupler.require_bond))
    };
    // BlueZ keeps the services that it once saw, though the coupler has changed
    // or gone since. A record with nothing else in it is dropped, and made anew.
    let is_bare = |device: &Object<'_>| !KEEPSAKES.iter().any(|name| device.is(name));
    if let Some(device) = best_known(&bus.objects, address)
        .filter(lacks_bond)
        .filter(is_bare)
    {
        // If that is refused, the old record has to do.
        let _ = forget(bus, &Peer::from((address, device))).await;
    }
    let peer = locate(bus, address).await?;
    match bus.objects.get(&peer.path, DEVICE).filter(lacks_bond) {
        Some(_) => Err(BleError::NoBond(address)),
        None => Ok(peer),
    }
}

/// Removes the device from BlueZ, with any bond.
pub async fn forget(bus: &mut Bus, peer: &Peer) -> Result<(), BleError> {
    let device = ObjectPath::try_from(peer.path.as_str())?;
    bus.call((&peer.adapter, ADAPTER, "RemoveDevice"), &device)
        .await?;
    bus.refresh().await
}

/// Returns whether the condition came true.
pub async fn scan_until(
    bus: &mut Bus,
    condition: impl Fn(&Objects) -> bool,
) -> Result<bool, BleError> {
    let adapters = start_scan(bus).await?;
    let came_true = bus.wait_until(SCAN_TIME, condition).await?;
    stop_scan(bus, &adapters).await;
    Ok(came_true)
}

/// Fails if no adapter is on, since the bond is then beside the point.
pub fn is_bonded(objects: &Objects, address: BleAddress) -> Result<bool, BleError> {
    if !objects.all(ADAPTER).any(|adapter| adapter.is("Powered")) {
        return Err(no_adapter_is_on(objects));
    }
    Ok(best_known(objects, address).is_some_and(|device| device.is_bonded()))
}

fn no_adapter_is_on(objects: &Objects) -> BleError {
    match objects.all(ADAPTER).next() {
        Some(_) => BleError::AdapterOff,
        None => BleError::NoAdapter,
    }
}

/// A bond belongs to one adapter, so that one counts even while it is off.
fn best_known(objects: &Objects, address: BleAddress) -> Option<Object<'_>> {
    let merit = |it: &Object<'_>| (it.is_bonded(), objects.is(it.adapter(), ADAPTER, "Powered"));
    let known = objects
        .all(DEVICE)
        .filter(|it| it.address() == Some(address));
    known
        .filter(|it| merit(it) != (false, false))
        .max_by_key(merit)
}

/// Returns the adapters that scan. BlueZ also stops them when the bus connection closes.
async fn start_scan(bus: &mut Bus) -> Result<Vec<String>, BleError> {
    let mut failure = no_adapter_is_on(&bus.objects);
    let powered = bus.objects.all(ADAPTER).filter(|it| it.is("Powered"));
    let powered: Vec<String> = powered.map(|it| it.path.into()).collect();
    let mut scanning = Vec::new();
    for adapter in powered {
        let filter = Options::from([("Transport", Variant::from("le"))]);
        let started = async {
            bus.call((&adapter, ADAPTER, "SetDiscoveryFilter"), &filter)
                .await?;
            bus.call((&adapter, ADAPTER, "StartDiscovery"), &()).await
        };
        match started.await {
            Ok(_) => scanning.push(adapter),
            // Such as an adapter without LE, beside one that has it.
            Err(error) => failure = error,
        }
    }
    if scanning.is_empty() {
        return Err(failure);
    }
    Ok(scanning)
}

async fn stop_scan(bus: &mut Bus, adapters: &[String]) {
    for adapter in adapters {
        // It fails if the scan has ended by itself.
        let _ = bus.call((adapter, ADAPTER, "StopDiscovery"), &()).await;
    }
}

/// A coupler that a scan found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nearby {
    pub address: BleAddress,
    /// Safe to print.
    pub name: Option<String>,
    /// In dBm. A connected coupler does not advertise, and so has none.
    pub rssi: Option<i16>,
    pub connected: bool,
    pub bonded: bool,
    pub needs_bond: bool,
}

impl Nearby {
    pub fn missing_bond(&self) -> Option<Trouble> {
        (self.needs_bond && !self.bonded).then(|| BleError::NoBond(self.address).into())
    }
}

/// The couplers that advertise within `time` or are connected, the strongest first.
pub async fn scan(time: Duration) -> Result<Vec<Nearby>, Trouble> {
    let mut bus = Bus::open().await?;
    let adapters = start_scan(&mut bus).await?;
    bus.wait_until(time, |_| false).await?;
    // Before the scan stops, which makes BlueZ drop the signal strengths.
    let mut found = BTreeMap::<_, Nearby>::new();
    for coupler in bus.objects.all(DEVICE).filter_map(nearby) {
        if found
            .get(&coupler.address.0)
            .is_none_or(|other| !other.bonded)
        {
            found.insert(coupler.address.0, coupler);
        }
    }
    stop_scan(&mut bus, &adapters).await;
    let mut found: Vec<Nearby> = found.into_values().collect();
    found.sort_by_key(|coupler| std::cmp::Reverse(coupler.rssi));
    Ok(found)
}

fn nearby(device: Object<'_>) -> Option<Nearby> {
    let coupler = Nearby {
        address: device.address()?,
        name: device.text("Name").map(printable),
        rssi: device.value("RSSI"),
        connected: device.is("Connected"),
        bonded: device.is_bonded(),
        needs_bond: bond_of_services(device.texts("UUIDs"))?.is_needed(true),
    };
    (coupler.rssi.is_some() || coupler.connected).then_some(coupler)
}

/// Whether anything stands in the way of using a coupler, short of connecting to it.
pub async fn check(coupler: BleCoupler) -> Result<(), Trouble> {
    locate_usable(&mut Bus::open().await?, coupler).await?;
    Ok(())
}
