//! The usual scene: one Bluetooth coupler, called "reader", with all that serves it.

use std::time::Instant;

use ccid_bridge::reader::{LinkState, Status};
use ccid_bridge::sim::Coupler;

use crate::bluez::{Bluez, Device, Kind};
use crate::common::*;

/// A status socket is named after its device, so tests that run side by side
/// must not share an address.
pub fn address(number: u8) -> String {
    let [a, b, c, d] = std::process::id().to_be_bytes();
    format!("C0:{number:02X}:{a:02X}:{b:02X}:{c:02X}:{d:02X}")
}

/// The reader's coupler.
pub fn device(kind: Kind) -> Device {
    Device::new(&address(0), kind)
}

/// Makes `fn case(Kind)` a test for each of the named profiles.
macro_rules! profiles {
    ($($case:ident: $($kind:ident)+;)+) => {$(
        mod $case {$(
            #[test]
            fn $kind() {
                $crate::common::isolated(|| super::$case($crate::bluez::Kind::$kind()));
            }
        )+}
    )+};
}
pub(crate) use profiles;

pub fn table(name: &str, address: &str) -> String {
    format!("[reader.{name}]\ndevice = \"ble://{address}\"\ndaemon = true\n")
}

pub struct Site {
    pub rig: Rig,
    pub bluez: Bluez,
}

impl Site {
    /// Starts only the bus and the stand-in. `more` continues the reader's table.
    pub fn prepare(device: Device, more: &str) -> Self {
        let bluez = Bluez::start(vec![device]);
        let mut rig = Rig::prepare(&(table("reader", &address(0)) + more));
        let (name, value) = bluez.variable();
        rig.environment.push((name.into(), value.into()));
        Self { rig, bluez }
    }

    pub fn start(device: Device, more: &str) -> Self {
        let mut site = Self::prepare(device, more);
        site.rig.start_all();
        site
    }

    /// Returns once an application can see the card.
    pub fn with_card(kind: Kind) -> (Self, Client) {
        Self::with_card_in(device(kind), "")
    }

    pub fn with_card_in(device: Device, more: &str) -> (Self, Client) {
        let site = Self::start(device, more);
        site.insert(0);
        let client = site.client();
        client.await_card();
        (site, client)
    }

    pub fn client(&self) -> Client {
        self.rig.client("reader", 0)
    }

    pub fn status(&self) -> Status {
        self.rig.status("reader")
    }

    pub fn device<T>(&self, job: impl FnOnce(&mut Device) -> T) -> T {
        self.bluez.with(|world| job(&mut world.devices[0]))
    }

    pub fn coupler<T>(&self, job: impl FnOnce(&mut Coupler) -> T) -> T {
        self.device(|device| job(&mut device.peripheral.coupler))
    }

    /// Over another card, this is the fastest swap. Returns the UID.
    pub fn insert(&self, slot: u8) -> String {
        ::hex::encode_upper(self.coupler(|coupler| coupler.insert_new(Instant::now(), slot)))
    }

    pub fn remove(&self, slot: u8) {
        self.coupler(|coupler| coupler.remove(Instant::now(), slot));
    }

    /// The APDUs that have reached a card since the last call.
    pub fn executed(&self) -> Vec<Vec<u8>> {
        let journal = self.coupler(Coupler::take_journal);
        journal.iter().map(|it| it.apdu.to_vec()).collect()
    }

    #[track_caller]
    pub fn await_up(&self) {
        eventually("the link is up", || self.status().link == LinkState::Up);
    }

    /// Waits for the reader to be down for this reason.
    #[track_caller]
    pub fn await_error(&self, text: &str) {
        eventually(&format!("the status says \"{text}\""), || {
            let status = self.status();
            status.link == LinkState::Down && status.last_error.unwrap().to_string().contains(text)
        });
    }
}
