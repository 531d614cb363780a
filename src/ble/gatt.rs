//! A connected coupler's characteristics: which profile they make, and getting it ready.

use std::time::Duration;

use zbus::Variant;

use super::BleError;
use super::bus::{Bus, Event, Options, Pending};
use super::discovery::Peer;
use super::objects::{CHARACTERISTIC, Objects};
use super::profile::{Bond, Dialect, ENTER_CCID_MODE, LEAVE_CCID_MODE, PROFILES, Profile, Report};

/// How long a status that cannot be read gets to indicate itself after the subscription.
const FIRST_STATUS_WAIT: Duration = Duration::from_secs(1);
/// The least that Bluetooth allows. BlueZ before 5.62 does not tell the real one.
const LEAST_MTU: u16 = 23;

/// The object paths of one profile's characteristics.
#[derive(Clone, Debug)]
pub struct Gatt {
    pub dialect: Dialect,
    pub status: String,
    pub command: String,
    pub reply: String,
    mode: Option<String>,
}

impl Gatt {
    /// Touches no characteristic: if one wanted a bond, BlueZ would pair by itself.
    pub fn choose(objects: &Objects, peer: &Peer, require_bond: bool) -> Result<Self, BleError> {
        let offered: Vec<(Bond, Self)> = PROFILES
            .iter()
            .filter_map(|profile| Some((profile.bond, Self::find(objects, peer, profile)?)))
            .collect();
        let bond = Bond::of_all(offered.iter().map(|(bond, _)| *bond))
            .ok_or(BleError::NotACoupler(peer.address))?;
        if !peer.bonded && bond.is_needed(require_bond) {
            return Err(BleError::NoBond(peer.address));
        }
        offered
            .into_iter()
            .find(|(bond, _)| peer.bonded || *bond != Bond::Needed)
            .map(|(_, gatt)| gatt)
            .ok_or(BleError::NoBond(peer.address))
    }

    fn find(objects: &Objects, peer: &Peer, profile: &Profile) -> Option<Self> {
        let path = |uuid| Some(objects.characteristic(&peer.path, uuid)?.path.to_owned());
        Some(Self {
            dialect: profile.dialect,
            status: path(profile.status)?,
            command: path(profile.command)?,
            reply: path(profile.reply)?,
            mode: profile.mode.and_then(path),
        })
    }

    /// They vanish when the coupler reports that its services have changed.
    pub fn exists(&self, objects: &Objects) -> bool {
        let paths = [&self.status, &self.command, &self.reply];
        paths
            .iter()
            .all(|path| objects.get(path, CHARACTERISTIC).is_some())
    }

    /// Subscribes, and returns the status that later indications follow on from.
    /// `slots` is used only if the coupler will not tell.
    pub async fn start(&self, bus: &mut Bus, slots: u8) -> Result<Report, BleError> {
        bus.call((&self.status, CHARACTERISTIC, "StartNotify"), &())
            .await?;
        if self.dialect == Dialect::SpringCore {
            bus.call((&self.reply, CHARACTERISTIC, "StartNotify"), &())
                .await?;
        }
        self.switch_mode(bus, &ENTER_CCID_MODE).await?;
        // Never read again: BlueZ signals a value that was read just like one that
        // was indicated, and an old "changed" bit would pass for a swap.
        let value = match read(bus, &self.status).await {
            Err(error) if error.is_unreadable() => self.first_indication(bus).await?,
            read => Some(read?),
        };
        value.map_or(Ok(Report::assume(slots)), |value| {
            Report::parse(self.dialect, &value)
        })
    }

    async fn first_indication(&self, bus: &mut Bus) -> Result<Option<Vec<u8>>, BleError> {
        if let Some(value) = bus.missed.remove(&self.status) {
            return Ok(Some(value));
        }
        let indication = async {
            loop {
                if let Event::Value(path, value) = bus.next(None).await?
                    && path == self.status
                {
                    return Ok(value);
                }
            }
        };
        tokio::time::timeout(FIRST_STATUS_WAIT, indication)
            .await
            .ok()
            .transpose()
    }

    pub fn mtu(&self, objects: &Objects) -> usize {
        let told = objects
            .get(&self.command, CHARACTERISTIC)
            .and_then(|it| it.value("MTU"));
        told.unwrap_or(LEAST_MTU).max(LEAST_MTU).into()
    }

    pub async fn stop(&self, bus: &mut Bus) -> Result<(), BleError> {
        self.switch_mode(bus, &LEAVE_CCID_MODE).await
    }

    async fn switch_mode(&self, bus: &mut Bus, order: &[u8]) -> Result<(), BleError> {
        if let Some(mode) = &self.mode {
            let pending = start_write(bus, mode, order).await?;
            bus.finish_in_time(pending).await?;
        }
        Ok(())
    }
}

/// BlueZ goes on reading until it has the whole value, whatever the MTU.
pub async fn start_read(bus: &Bus, path: &str) -> Result<Pending, BleError> {
    bus.start((path, CHARACTERISTIC, "ReadValue"), &Options::new())
        .await
}

pub async fn read(bus: &mut Bus, path: &str) -> Result<Vec<u8>, BleError> {
    let pending = start_read(bus, path).await?;
    Ok(bus.finish_in_time(pending).await?.body().deserialize()?)
}

/// A request is acknowledged, and becomes a long write where the MTU is too small.
pub async fn start_write(bus: &Bus, path: &str, value: &[u8]) -> Result<Pending, BleError> {
    let options = Options::from([("type", Variant::from("request"))]);
    bus.start((path, CHARACTERISTIC, "WriteValue"), &(value, options))
        .await
}
