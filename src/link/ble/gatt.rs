//! A connected coupler's characteristics: which profile they make, and getting it ready.

use zbus::Variant;

use super::BleError;
use super::bus::{Bus, Options, Pending};
use super::discovery::Peer;
use super::objects::{CHARACTERISTIC, Objects};
use super::profile::{Dialect, ENTER_CCID_MODE, LEAVE_CCID_MODE, PROFILES, Profile, Report};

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
    pub fn choose(objects: &Objects, peer: &Peer) -> Result<Self, BleError> {
        let mut failure = BleError::NotACoupler(peer.address);
        for profile in &PROFILES {
            match Self::find(objects, peer, profile) {
                Some(gatt) if peer.bonded || !profile.needs_bond => return Ok(gatt),
                Some(_) => failure = BleError::NoBond(peer.address),
                None => {}
            }
        }
        Err(failure)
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
    pub async fn start(&self, bus: &mut Bus) -> Result<Report, BleError> {
        bus.call((&self.status, CHARACTERISTIC, "StartNotify"), &())
            .await?;
        if self.dialect == Dialect::SpringCore {
            bus.call((&self.reply, CHARACTERISTIC, "StartNotify"), &())
                .await?;
        }
        self.switch_mode(bus, &ENTER_CCID_MODE).await?;
        // Never read again: BlueZ signals a value that was read just like one that
        // was indicated, and an old "changed" bit would pass for a swap.
        Report::parse(self.dialect, &read(bus, &self.status).await?)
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
