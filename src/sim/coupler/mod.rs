//! The coupler's side of the protocol: clients, framing errors, the control
//! endpoint and notifications. Bulk commands are in `bulk`.

mod bulk;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use serde::Serialize;

use super::card::{Card, Kind};
use super::fault::{BrokenDescriptor, Fault};
use super::firmware::{Firmware, Panel};
use super::slots::{Executed, Slots};
use crate::proto::{
    Capabilities, CardStatus, Command, Decoded, Decoder, DeviceDescriptor, Duplex, Endpoint,
    FrameError, Framing, Identity, LinkStatus, Message, NAK, Notification, RunState,
    STARTUP_STRING, SetConfiguration, Side, StartFlag,
};
use bulk::Busy;

/// §4.5.1.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// §2.3.5, counted from a frame's last byte so that extended APDUs fit.
const FRAME_WINDOW: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Send(ClientId, Bytes),
    /// Ends the connection. For a serial port, the adapter drops out and returns.
    Close(ClientId),
}

#[derive(Clone, Debug)]
pub struct Profile {
    pub framing: Framing,
    pub identity: Identity,
    /// Where this coupler looks for the start flag.
    pub start_flag: StartFlag,
    /// The mode in which it starts by itself (§11.1).
    pub auto_start: Option<Duplex>,
}

impl Profile {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            identity: Identity {
                vendor: "SpringCard".into(),
                product: if framing == Framing::Tcp {
                    "E663"
                } else {
                    "K663"
                }
                .into(),
                serial_number: "0123ABCD".into(),
                device: DeviceDescriptor {
                    vendor_id: 0x1C34,
                    product_id: 0x91B1,
                    version: 0x0206,
                },
                capabilities: Capabilities::default(),
            },
            start_flag: StartFlag::ValueL,
            auto_start: None,
        }
    }
}

/// What the host has done, for checking it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Stats {
    /// The mode that the coupler runs in; none while it is stopped.
    pub mode: Option<&'static str>,
    pub connections: u64,
    pub starts: u64,
    pub stops: u64,
    pub apdus: u64,
    pub power_offs: u64,
    /// GET STATUS and GetSlotStatus commands.
    pub checks: u64,
    /// Commands that came while another was running.
    pub collisions: u64,
    /// Frames and commands that the specification does not allow.
    pub violations: u64,
}

#[derive(Debug)]
struct Client {
    decoder: Decoder,
    heard: Instant,
}

#[derive(Debug)]
pub struct Coupler {
    framing: Framing,
    start_flag: StartFlag,
    auto_start: Option<Duplex>,
    slots: Slots,
    clients: BTreeMap<ClientId, Client>,
    /// Who started the coupler, and in which mode.
    owner: Option<(ClientId, Duplex)>,
    busy: Option<Busy>,
    outputs: VecDeque<Output>,
    /// What happens to the next APDUs, one each.
    faults: VecDeque<Fault>,
    /// A reply that a fault sends later.
    held: Option<(Fault, Bytes)>,
    pub broken_descriptor: Option<BrokenDescriptor>,
    /// A frozen coupler hears nothing and says nothing, but closes nothing either.
    pub frozen: bool,
    tamper: u8,
    cards_made: u32,
    stats: Stats,
}

impl Coupler {
    pub fn new(profile: Profile) -> Self {
        Self {
            framing: profile.framing,
            start_flag: profile.start_flag,
            auto_start: profile.auto_start,
            slots: Slots::new(Firmware::new(profile.identity)),
            clients: BTreeMap::new(),
            owner: None,
            busy: None,
            outputs: VecDeque::new(),
            faults: VecDeque::new(),
            held: None,
            broken_descriptor: None,
            frozen: false,
            tamper: 0,
            cards_made: 0,
            stats: Stats::default(),
        }
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn identity(&mut self) -> &mut Identity {
        &mut self.slots.firmware.identity
    }

    pub fn panel(&mut self) -> &mut Panel {
        &mut self.slots.firmware.panel
    }

    pub fn stats(&self) -> Stats {
        Stats {
            mode: self.owner.map(|(_, mode)| mode.name()),
            ..self.stats.clone()
        }
    }

    /// The APDUs that have reached a card since the last call.
    pub fn take_journal(&mut self) -> Vec<Executed> {
        std::mem::take(&mut self.slots.journal).into()
    }

    pub fn card_status(&self, slot: u8) -> CardStatus {
        self.slots.status(slot)
    }

    pub fn uid(&self, slot: u8) -> Option<&[u8]> {
        self.slots.uid(slot)
    }

    /// A UID that no earlier card of this coupler had.
    pub fn new_uid(&mut self) -> Vec<u8> {
        self.cards_made += 1;
        0x04A1_B2C2_u32
            .wrapping_add(self.cards_made)
            .to_be_bytes()
            .to_vec()
    }

    /// Over another card, this is the fastest swap: the host gets no removal notice.
    pub fn insert(&mut self, now: Instant, slot: u8, card: Box<dyn Card>) {
        self.slots.set(now, slot, Some(card));
        self.notify(now, false);
    }

    /// Inserts an echo card and returns its UID.
    pub fn insert_new(&mut self, now: Instant, slot: u8) -> Vec<u8> {
        let uid = self.new_uid();
        self.insert(now, slot, Kind::Echo.make(uid.clone()));
        uid
    }

    pub fn remove(&mut self, now: Instant, slot: u8) {
        self.slots.set(now, slot, None);
        self.notify(now, false);
    }

    pub fn remove_at(&mut self, slot: u8, at: Instant) {
        self.slots.remove_at(slot, at);
    }

    pub fn set_tamper(&mut self, now: Instant, tamper: u8) {
        self.tamper = tamper;
        self.notify(now, true);
    }

    pub fn inject(&mut self, fault: Fault) {
        self.faults.push_back(fault);
    }

    /// Sends bytes as they are to every client.
    pub fn babble(&mut self, bytes: &[u8]) {
        for client in self.clients.keys().copied().collect::<Vec<_>>() {
            self.send_raw(client, Bytes::copy_from_slice(bytes));
        }
    }

    /// A serial coupler forgets that it was started; a TCP one also loses its connections.
    pub fn restart(&mut self, startup_string: bool) {
        self.stop();
        self.slots.restart();
        if self.framing == Framing::Tcp {
            while let Some((&client, _)) = self.clients.first_key_value() {
                self.close(client);
            }
        } else if startup_string {
            self.babble(STARTUP_STRING);
        }
        self.clients
            .values_mut()
            .for_each(|client| client.decoder.clear());
        self.owner = self.clients.keys().next().copied().zip(self.auto_start);
    }

    pub fn connect(&mut self, now: Instant) -> ClientId {
        self.stats.connections += 1;
        let client = ClientId(self.stats.connections);
        let mut decoder = Decoder::new(self.framing, Side::Host);
        decoder.set_max_data(self.identity().capabilities.max_command);
        self.clients.insert(
            client,
            Client {
                decoder,
                heard: now,
            },
        );
        self.owner = self.owner.or(self.auto_start.map(|mode| (client, mode)));
        client
    }

    /// The cards stay powered: a coupler is not bound to notice.
    pub fn disconnect(&mut self, client: ClientId) {
        self.clients.remove(&client);
        if self.owner.take_if(|(owner, _)| *owner == client).is_some() {
            self.busy = None;
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let idle = self
            .clients
            .values()
            .map(|client| client.heard + IDLE_LIMIT);
        let idle = idle.min().filter(|_| self.framing == Framing::Tcp);
        let busy = self.busy.as_ref().and_then(Busy::next_step);
        [idle, busy, self.slots.next_change()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.notify(now, false);
        self.work(now);
        while self.framing == Framing::Tcp
            && let Some((&idle, _)) = self
                .clients
                .iter()
                .find(|(_, c)| c.heard + IDLE_LIMIT <= now)
        {
            self.close(idle);
        }
    }

    pub fn receive(&mut self, now: Instant, client: ClientId, bytes: &[u8]) {
        let Some(state) = self.clients.get_mut(&client).filter(|_| !self.frozen) else {
            return;
        };
        if self.framing == Framing::Binary && now > state.heard + FRAME_WINDOW {
            state.decoder.clear();
        }
        state.heard = now;
        state.decoder.push(bytes);
        while let Some(state) = self.clients.get_mut(&client) {
            match state.decoder.decode() {
                Ok(None) => return,
                Ok(Some(Decoded::Block(block))) => {
                    let endpoint = block.endpoint;
                    match Command::try_from(block) {
                        Ok(command) => self.run(now, client, command),
                        Err(FrameError::MessageType(_)) if endpoint == Endpoint::ControlToRdr => {
                            self.reject(client, LinkStatus::UNSUPPORTED);
                        }
                        Err(_) => self.reject(client, LinkStatus::PROTOCOL_ERROR),
                    }
                }
                Ok(Some(_)) => {}
                Err(FrameError::TooLong(_)) => self.reject(client, LinkStatus::OVERFLOW),
                // §2.6.1: a binary serial coupler discards the block in silence.
                Err(_) if self.framing == Framing::Binary => self.stats.violations += 1,
                Err(_) => self.reject(client, LinkStatus::PROTOCOL_ERROR),
            }
        }
    }

    fn run(&mut self, now: Instant, client: ClientId, command: Command) {
        self.stats.collisions += u64::from(self.busy.is_some());
        match command {
            Command::GetStatus => {
                self.stats.checks += 1;
                self.send(client, &Message::Status(LinkStatus::OK));
            }
            Command::GetDescriptor(id) => {
                let identity = &self.slots.firmware.identity;
                let data = match self.broken_descriptor {
                    Some(broken) => broken.descriptor(identity, id),
                    None => identity.descriptor(id),
                };
                self.send(client, &Message::Descriptor(id, data));
            }
            Command::SetConfiguration(set) => self.configure(client, set),
            Command::Bulk(command) => self.run_bulk(now, client, command),
        }
    }

    fn configure(&mut self, client: ClientId, set: SetConfiguration) {
        let mode = match self.framing {
            Framing::Tcp => (set.option == 0).then_some(Duplex::Full),
            _ => Duplex::ALL
                .into_iter()
                .find(|mode| *mode as u8 == set.option),
        };
        let Some(mode) = mode else {
            return self.reject(client, LinkStatus::PROTOCOL_ERROR);
        };
        // §4.5.1: the newer host wins.
        while let Some(&older) = self.clients.keys().find(|other| **other != client) {
            self.close(older);
        }
        let state = if set.starts(self.start_flag) {
            self.stats.starts += 1;
            self.owner = Some((client, mode));
            self.busy.take_if(|busy| !busy.survives_a_start());
            RunState::Running
        } else {
            self.stats.stops += 1;
            self.stop();
            RunState::Stopped
        };
        let value = set.value;
        self.send(client, &Message::Configuration { value, state });
    }

    fn stop(&mut self) {
        (self.owner, self.busy) = (None, None);
        self.slots.power_all_off();
    }

    /// Tells the owner of every change that is due or, if `always`, of none.
    pub fn notify(&mut self, now: Instant, always: bool) {
        let changes = self.slots.take_changes(now);
        if let Some((owner, Duplex::Full | Duplex::Lpcd)) = self.owner
            && (always || changes.iter().any(|slot| slot.changed))
        {
            self.send(
                owner,
                &Message::Notify(Notification::new(self.tamper, &changes)),
            );
        }
    }

    /// §6.2.c and §6.5.
    fn reject(&mut self, client: ClientId, status: LinkStatus) {
        self.stats.violations += 1;
        match self.framing {
            Framing::Ascii => self.send_raw(client, Bytes::from_static(&[NAK])),
            _ => self.report(client, status),
        }
    }

    fn report(&mut self, client: ClientId, status: LinkStatus) {
        self.send(client, &Message::Status(status));
        match (status, self.framing) {
            (LinkStatus::UNSUPPORTED, _) => {}
            (_, Framing::Tcp) => self.close(client),
            _ => self.owner = None,
        }
    }

    fn close(&mut self, client: ClientId) {
        self.outputs.push_back(Output::Close(client));
        self.disconnect(client);
    }

    fn send(&mut self, client: ClientId, message: &Message) {
        let mut frame = BytesMut::new();
        self.framing.encode(message, &mut frame);
        self.send_raw(client, frame.freeze());
    }

    fn send_raw(&mut self, client: ClientId, bytes: Bytes) {
        if !self.frozen && !bytes.is_empty() {
            self.outputs.push_back(Output::Send(client, bytes));
        }
    }
}
