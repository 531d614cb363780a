//! Runs a translator between the session's socket and BlueZ.

use bytes::BytesMut;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;

use super::bus::{Bus, Event, PROPERTIES, Pending};
use super::discovery::Peer;
use super::gatt::{self, Gatt};
use super::information::{self, Pulse};
use super::objects::DEVICE;
use super::translator::{Call, Translator};
use super::{BleError, Vitals};
use crate::proto::{Capabilities, Command, Decoded, Decoder, Framing, Side};

#[derive(Debug)]
pub struct Bridge {
    peer: Peer,
    gatt: Gatt,
    pulse: Option<Pulse>,
    /// From the Battery service, where BlueZ lets it be read.
    battery: Option<u8>,
    translator: Translator,
    commands: Decoder,
    input: BytesMut,
    calling: Option<(Call, Pending)>,
}

impl Bridge {
    /// Gets a connected coupler ready for commands.
    pub async fn open(bus: &mut Bus, peer: &Peer) -> Result<Self, BleError> {
        let gatt = Gatt::choose(&bus.objects, peer)?;
        let mut found = information::read(bus, peer).await?;
        let status = gatt.start(bus).await?;
        let max_command = gatt.dialect.max_command();
        found.identity.capabilities = Capabilities {
            slots: u8::try_from(status.slots.len()).unwrap_or(u8::MAX),
            max_command,
        };
        let mut commands = Decoder::new(Framing::Tcp, Side::Host);
        commands.set_max_data(max_command);
        Ok(Self {
            translator: Translator::new(
                gatt.dialect,
                found.identity,
                status,
                found.pulse.is_some(),
            ),
            peer: peer.clone(),
            gatt,
            pulse: found.pulse,
            battery: found.battery,
            commands,
            input: BytesMut::new(),
            calling: None,
        })
    }

    /// Ends without an error when the session closes its socket.
    pub async fn run(
        &mut self,
        bus: &mut Bus,
        socket: &mut UnixStream,
        vitals: &Mutex<Vitals>,
    ) -> Result<(), BleError> {
        loop {
            self.peer.check_connected(&bus.objects)?;
            if !self.gatt.exists(&bus.objects) {
                return Err(BleError::ServicesChanged);
            }
            *vitals.lock() = Vitals {
                battery: self
                    .battery
                    .or_else(|| bus.objects.battery(&self.peer.path)),
                asleep: self.translator.asleep(),
            };
            let call = self.translator.next_call();
            // This fails if the session has given up, and then no more of its command is written.
            if socket
                .write_all_buf(&mut self.translator.output)
                .await
                .is_err()
            {
                return Ok(());
            }
            if let Some(call) = call {
                let pending = self.start(bus, &call).await?;
                self.calling = Some((call, pending));
            }
            let pending = self.calling.as_ref().map(|(_, pending)| *pending);
            tokio::select! {
                biased;
                command = self.receive(socket) => match command {
                    Some(command) => self.translator.on_command(command),
                    None => return Ok(()),
                },
                event = bus.next(pending) => self.on_event(event?)?,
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

    /// `None` once the session has closed, even if it left a command: it has
    /// reported that one as failed. Safe to cancel.
    async fn receive(&mut self, socket: &mut UnixStream) -> Option<Command> {
        loop {
            if let Some(Decoded::Block(block)) = self.commands.decode().ok()? {
                return block.try_into().ok();
            }
            let closed = socket
                .ready(Interest::READABLE)
                .await
                .ok()?
                .is_read_closed();
            if closed || socket.read_buf(&mut self.input).await.ok()? == 0 {
                return None;
            }
            self.commands.push(&self.input);
            self.input.clear();
        }
    }

    async fn start(&self, bus: &Bus, call: &Call) -> Result<Pending, BleError> {
        match (call, &self.pulse) {
            (Call::Write(piece), _) => gatt::start_write(bus, &self.gatt.command, piece).await,
            (Call::ReadReply, _) => gatt::start_read(bus, &self.gatt.reply).await,
            (Call::TestRadio, Some(pulse)) => gatt::start_read(bus, &pulse.path).await,
            (Call::TestRadio | Call::TestBluez, _) => {
                let get = (self.peer.path.as_str(), PROPERTIES, "Get");
                bus.start(get, &(DEVICE, "Connected")).await
            }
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
            Event::Value(..) | Event::Other => Ok(()),
            Event::Returned(message) => {
                let call = self.calling.take().map(|(call, _)| call);
                let value: Vec<u8> = match call {
                    Some(Call::ReadReply | Call::TestRadio) => message.body().deserialize()?,
                    _ => Vec::new(),
                };
                let reads_battery = self.pulse.as_ref().is_some_and(|it| it.is_battery);
                if call == Some(Call::TestRadio) && reads_battery {
                    self.battery = information::percentage(&value);
                }
                self.translator.on_return(&value)
            }
        }
    }
}
