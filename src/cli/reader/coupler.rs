//! The coupler that a `reader` command is for: one that is in service, or one at `--device`.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ccid_bridge::card::dialect::{Dialect, SPRINGCARD, UFR};
use ccid_bridge::config::{Config, Device, ReaderConfig};
use ccid_bridge::diagnose::direct::DirectLink;
use ccid_bridge::diagnose::search::Fixed;
use ccid_bridge::diagnose::{in_service, probe};
use ccid_bridge::pcsc::Connection;
use ccid_bridge::proto::{Identity, Op};
use ccid_bridge::session::{Request, Settings};
use ccid_bridge::springcard::Control;
use ccid_bridge::springcard::escape::{self, Item};

/// This is longer than the driver takes to bring a link back.
pub const RECOVERY_LIMIT: Duration = Duration::from_secs(15);
const RECOVERY_POLL: Duration = Duration::from_millis(200);

pub enum Coupler {
    InService(Connection),
    AtDevice(AtDevice),
}

impl Coupler {
    pub fn name(&self) -> String {
        match self {
            Self::InService(connection) => connection.reader.name(),
            Self::AtDevice(coupler) => coupler.device.to_string(),
        }
    }

    /// Applications wait while `work` runs, so it must not wait for the user.
    pub fn transaction<T>(
        &mut self,
        work: impl FnOnce(&mut dyn Control) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::InService(connection) => connection.transaction(|exchange| work(exchange)),
            Self::AtDevice(coupler) => work(coupler),
        }
    }

    /// Which vendor's commands it takes.
    pub fn dialect(&mut self) -> Result<&'static Dialect> {
        match self {
            Self::InService(connection) => connection.transaction(|exchange| Ok(exchange.dialect)),
            Self::AtDevice(_) => Ok(&SPRINGCARD),
        }
    }

    /// Whether it is a uFR behind our driver.
    pub fn is_our_ufr(&mut self) -> Result<bool> {
        let Self::InService(connection) = self else {
            return Ok(false);
        };
        connection.transaction(|exchange| Ok(*exchange.dialect == UFR && exchange.is_ufr()))
    }

    /// A USB reader cannot come back under its name while a handle holds the old one.
    pub fn let_go(&mut self) {
        if let Self::InService(connection) = self {
            *connection = Connection::to_reader(&connection.reader);
        }
    }

    /// Waits for a coupler whose link has gone down. Returns whether it answers again.
    pub fn recovers(&mut self) -> bool {
        let start = Instant::now();
        loop {
            self.let_go();
            let answer = self.transaction(|coupler| escape::text(coupler, Item::Vendor));
            self.let_go();
            if answer.is_ok() || start.elapsed() > RECOVERY_LIMIT {
                return answer.is_ok();
            }
            std::thread::sleep(RECOVERY_POLL);
        }
    }
}

/// A coupler whose link this program has opened itself.
pub struct AtDevice {
    device: Device,
    pub slot: u8,
    link: DirectLink,
    identity: Arc<Identity>,
}

impl AtDevice {
    /// Takes the same care as `probe`, since a second host would throw the first off its coupler.
    pub fn open(device: &Device, slot: u8, config: Option<&Path>) -> Result<Self> {
        let config = Config::load_or_empty(config.map(Path::to_owned));
        in_service::ensure_unused(&config, device)?;
        let unknown = ReaderConfig::new(&device.to_string(), device.clone());
        let reader = probe::with_wiring(unknown, Fixed::default(), &config);
        ensure!(
            reader.framing.is_ccid(),
            "--device is for SpringCard's couplers, and {device} is configured as a uFR"
        );
        let reader = probe::find(&reader, Fixed::default())?.applied_to(reader);
        let settings = Settings {
            serial_number: None,
            ..reader.settings()
        };
        let (link, ()) = DirectLink::start(&reader, settings, |_| ())?;
        Ok(Self {
            device: device.clone(),
            slot,
            identity: link.await_up()?,
            link,
        })
    }

    pub fn has_card(&self) -> bool {
        let cards = self.link.view().cards;
        cards
            .get(usize::from(self.slot))
            .is_some_and(Option::is_some)
    }
}

impl Control for AtDevice {
    fn escape(&mut self, command: &[u8]) -> Result<Vec<u8>> {
        let request = Request::Commission {
            slot: self.slot,
            op: Op::Escape,
            data: command.to_vec().into(),
        };
        Ok(self.link.reader.request_blocking(request)?.into())
    }

    fn usb_ids(&mut self) -> Option<(u16, u16)> {
        let ids = self.identity.device;
        Some((ids.vendor_id, ids.product_id))
    }
}
