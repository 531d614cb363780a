//! Runs a translator between the session's socket and BlueZ.

use std::time::Instant;

use parking_lot::Mutex;

use super::battery::Battery;
use super::bus::{Bus, Event, PROPERTIES, Pending};
use super::discovery::Peer;
use super::gatt::{self, Gatt};
use super::information::{self, HeartbeatTarget};
use super::long_call;
use super::objects::DEVICE;
use super::translator::{Call, Translator};
use super::{BleError, PowerState};
use crate::proto::Capabilities;
use crate::translate::{BleCoupler, ExtensionTimer, HostSocket};

#[derive(Debug)]
pub struct Bridge {
    peer: Peer,
    gatt: Gatt,
    heartbeat: Option<HeartbeatTarget>,
    battery: Battery,
    translator: Translator,
    calling: Option<(Call, Pending, ExtensionTimer)>,
}

impl Bridge {
    /// Gets a connected coupler ready for commands.
    pub async fn open(
        bus: &mut Bus,
        peer: &Peer,
        coupler: BleCoupler,
        socket: &mut HostSocket,
    ) -> Result<Self, BleError> {
        let gatt = Gatt::choose(&bus.objects, peer, coupler.require_bond)?;
        let mut found = information::read(bus, peer).await?;
        let status = gatt.start(bus, coupler.slots.unwrap_or(1)).await?;
        let max_command = gatt.dialect.max_command();
        found.identity.capabilities = Capabilities {
            slots: u8::try_from(status.slots.len()).unwrap_or(u8::MAX),
            max_command,
        };
        socket.play(&found.identity);
        Ok(Self {
            translator: Translator::new(
                gatt.dialect,
                found.identity,
                status,
                found.heartbeat.is_some(),
            ),
            peer: peer.clone(),
            gatt,
            heartbeat: found.heartbeat,
            battery: Battery::new(
                Instant::now(),
                &found.battery,
                bus.objects.battery(&peer.path),
            ),
            calling: None,
        })
    }

    /// Ends without an error when the session closes its socket.
    pub async fn run(
        &mut self,
        bus: &mut Bus,
        socket: &mut HostSocket,
        power: &Mutex<PowerState>,
    ) -> Result<(), BleError> {
        loop {
            self.peer.check_connected(&bus.objects)?;
            if !self.gatt.exists(&bus.objects) {
                return Err(BleError::ServicesChanged);
            }
            self.battery
                .on_relayed(bus.objects.battery(&self.peer.path));
            *power.lock() = PowerState {
                battery: self.battery.level,
                asleep: self.translator.asleep(),
            };
            let call = self.translator.next_call();
            (self.translator.output.drain(..)).for_each(|message| socket.queue(&message));
            // This fails if the session has given up, and then no more of its command is written.
            if socket.flush_when_there_is_room().await.is_err() {
                return Ok(());
            }
            if let Some(call) = call {
                let pending = self.start(bus, &call).await?;
                let allowance = long_call::allowance(&call, self.gatt.mtu(&bus.objects));
                let extensions = ExtensionTimer::limited(Instant::now(), allowance);
                self.calling = Some((call, pending, extensions));
            }
            let pending = self.calling.as_ref().map(|(_, pending, _)| *pending);
            let extension = self.calling.as_ref().and_then(|(.., it)| it.due_at());
            let wake_at = extension.unwrap_or(self.battery.read_again_at);
            tokio::select! {
                biased;
                command = socket.receive() => match command {
                    Ok(command) => self.translator.on_command(command),
                    Err(_) => return Ok(()),
                },
                event = bus.next(pending) => self.on_event(event?)?,
                () = tokio::time::sleep_until(wake_at.into()) => self.on_timer(Instant::now()),
            }
        }
    }

    /// Leaves the coupler as it was found, unless a call is stuck.
    pub async fn close(self, bus: &mut Bus) {
        if self.calling.is_none() {
            // The connection ends next, whatever comes of this.
            let _ = self.gatt.stop(bus).await;
        }
    }

    async fn start(&self, bus: &Bus, call: &Call) -> Result<Pending, BleError> {
        match (call, &self.heartbeat) {
            (Call::Write(piece), _) => gatt::start_write(bus, &self.gatt.command, piece).await,
            (Call::ReadReply, _) => gatt::start_read(bus, &self.gatt.reply).await,
            (Call::TestRadio | Call::ReadBattery, Some(heartbeat)) => {
                gatt::start_read(bus, &heartbeat.path).await
            }
            (Call::TestRadio | Call::ReadBattery | Call::TestBluez, _) => {
                let get = (self.peer.path.as_str(), PROPERTIES, "Get");
                bus.start(get, &(DEVICE, "Connected")).await
            }
        }
    }

    fn battery_path(&self) -> Option<&str> {
        let heartbeat = self
            .heartbeat
            .as_ref()
            .filter(|heartbeat| heartbeat.is_battery)?;
        Some(&heartbeat.path)
    }

    fn on_timer(&mut self, now: Instant) {
        if (self.calling.as_mut()).is_some_and(|(.., extensions)| extensions.take_due(now)) {
            self.translator.report_progress();
        }
        if self.battery.take_due(now) && self.battery_path().is_some() {
            self.translator.read_battery();
        }
    }

    fn on_event(&mut self, event: Event) -> Result<(), BleError> {
        match event {
            Event::Value(path, value) if path == self.gatt.status => {
                self.translator.on_status(&value)
            }
            Event::Value(path, value) if path == self.gatt.reply => {
                self.translator.on_reply_value(&value)
            }
            // BlueZ signals what a heartbeat has read in the same way.
            Event::Value(path, value) if Some(&*path) == self.battery_path() => {
                self.battery.on_value(Instant::now(), &value);
                Ok(())
            }
            Event::Value(..) | Event::Called(_) | Event::Other => Ok(()),
            Event::Returned(message) => {
                let call = self.calling.take().map(|(call, ..)| call);
                let value: Vec<u8> = match call {
                    Some(Call::ReadReply) => message.body().deserialize()?,
                    _ => Vec::new(),
                };
                self.translator.on_return(&value)
            }
        }
    }
}
