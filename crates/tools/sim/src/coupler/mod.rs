//! The coupler's side of the protocol: its clients, its cards and its notifications.
//! Commands come in through `input`, and are run in `control` or `bulk`.

mod bulk;
mod control;
mod input;
mod sealing;
mod ufr;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use serde::Serialize;

use super::card::{Card, Kind, Surprises};
use super::fault::{BrokenDescriptor, Fault, Faults};
use super::firmware::{Firmware, Panel};
use super::slots::{Executed, Slots};
use super::wallet::{Pocket, Wallet};
use super::{Profile, Quirk, Quirks};
use crate::proto::{
    CardStatus, Duplex, Framing, Identity, LinkStatus, Message, NAK, Notification, STARTUP_STRING,
    StartFlag,
};
use crate::translate::Protocol;
use bulk::Busy;
use input::Input;
use sealing::Sealing;
use ufr::Ufr;

/// §4.5.1.
const IDLE_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Send(ClientId, Bytes),
    /// Ends the connection. For a serial port, the adapter drops out and returns.
    Close(ClientId),
    /// From here on the line runs at this rate or, with `None`, at its first one.
    Baud(Option<u32>),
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
    pub power_ons: u64,
    pub power_offs: u64,
    /// GET STATUS and GetSlotStatus commands.
    pub checks: u64,
    /// Escapes that this generation does not know.
    pub unknown_escapes: u64,
    pub authentications: u64,
    pub refused_keys: u64,
    /// Those that a coupler with a key has turned away.
    pub clear_commands: u64,
    /// Commands that came while another was running.
    pub collisions: u64,
    /// Frames and commands that the specification does not allow.
    pub violations: u64,
    /// As a uFR: keys written to its EEPROM, and passwords sent to Type 2 tags.
    pub stored_keys: u64,
    pub password_attempts: u64,
    /// As a uFR: bytes that went to its bootloader.
    pub bootloader_bytes: u64,
    /// The last tone that was asked for. Unlike the panel's, it stays when the buzzer is given back.
    pub last_beep_ms: Option<u16>,
}

/// The least time that each kind of command takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delays {
    pub power_on: Duration,
    pub apdu: Duration,
    pub escape: Duration,
}

#[derive(Debug)]
pub struct Coupler {
    framing: Framing,
    is_ufr: bool,
    ufr: Ufr,
    start_flag: StartFlag,
    auto_start: Option<Duplex>,
    slots: Slots,
    clients: BTreeMap<ClientId, Input>,
    /// A serial coupler cannot tell that its device server has a new connection.
    left_over: Option<Input>,
    /// Who started the coupler, and in which mode.
    owner: Option<(ClientId, Duplex)>,
    busy: Option<Busy>,
    outputs: VecDeque<Output>,
    pub(super) faults: Faults,
    pub(super) power_on_faults: Faults,
    /// A reply that a fault sends later.
    held: Option<(Fault, Bytes)>,
    pub broken_descriptor: Option<BrokenDescriptor>,
    pub quirks: Quirks,
    pub delays: Delays,
    pub sealing: Sealing,
    /// A frozen coupler hears nothing and says nothing, but closes nothing either.
    pub frozen: bool,
    pub surprises: Surprises,
    pub wallet: Wallet,
    tamper: u8,
    stats: Stats,
}

impl Coupler {
    pub fn new(profile: Profile) -> Self {
        let mut sealing = Sealing::default();
        sealing.key = profile.key;
        Self {
            framing: profile.framing,
            is_ufr: profile.is_ufr,
            ufr: Ufr::default(),
            start_flag: profile.start_flag,
            auto_start: profile.auto_start,
            slots: Slots::new(Firmware::new(profile.identity, profile.framing)),
            clients: BTreeMap::new(),
            left_over: None,
            owner: None,
            busy: None,
            outputs: VecDeque::new(),
            faults: Faults::default(),
            power_on_faults: Faults::default(),
            held: None,
            broken_descriptor: None,
            quirks: profile.quirks,
            delays: Delays::default(),
            sealing,
            frozen: false,
            surprises: Surprises::default(),
            wallet: Wallet::default(),
            tamper: 0,
            stats: Stats::default(),
        }
    }

    pub fn protocol(&self) -> Protocol {
        if self.is_ufr {
            Protocol::Ufr
        } else {
            Protocol::Ccid(self.framing)
        }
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
            unknown_escapes: self.slots.firmware.unknown_escapes,
            last_beep_ms: self
                .slots
                .firmware
                .panel
                .beep_ms
                .or(self.stats.last_beep_ms),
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

    /// A uFR is blind to some kinds of card.
    pub fn sees_a_card(&mut self, slot: u8) -> bool {
        let card = self.slots.card(slot).filter(|_| self.is_ufr);
        let is_blind = card.is_some_and(|it| ufr::type_of(it).is_none());
        self.card_status(slot) != CardStatus::Absent && !is_blind
    }

    pub fn uid(&self, slot: u8) -> Option<&[u8]> {
        self.slots.uid(slot)
    }

    pub fn new_uid(&mut self) -> Vec<u8> {
        self.wallet.new_uid()
    }

    pub(super) fn unplayed(&self, slot: u8) -> Option<usize> {
        self.slots.unplayed(slot)
    }

    pub fn slot_holding(&self, pocket: &Pocket) -> Option<u8> {
        self.slots.holding(pocket)
    }

    /// Over another card, this is the fastest swap: the host gets no removal notice.
    pub fn insert(&mut self, now: Instant, slot: u8, card: Box<dyn Card>) {
        self.insert_from(now, slot, card, None);
    }

    /// A card with a pocket goes back there when it leaves.
    pub fn insert_from(
        &mut self,
        now: Instant,
        slot: u8,
        card: Box<dyn Card>,
        pocket: Option<Pocket>,
    ) {
        self.slots.insert(now, slot, card, pocket);
        self.notify(now, false);
    }

    /// Inserts an echo card and returns its UID.
    pub fn insert_new(&mut self, now: Instant, slot: u8) -> Vec<u8> {
        let uid = self.new_uid();
        self.insert(now, slot, Kind::Echo.make(uid.clone()));
        uid
    }

    pub fn remove(&mut self, now: Instant, slot: u8) {
        self.slots.remove(now, slot);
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
        self.faults.add(fault, None, 0);
    }

    pub fn inject_into_power_on(&mut self, fault: Fault) {
        self.power_on_faults.add(fault, None, 0);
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
        self.outputs.push_back(Output::Baud(None));
        if self.framing == Framing::Tcp {
            while let Some((&client, _)) = self.clients.first_key_value() {
                self.close(client);
            }
        } else if startup_string && self.slots.firmware.springcore.is_none() {
            self.babble(if self.is_ufr {
                ufr::BOOT_BYTES
            } else {
                STARTUP_STRING
            });
        }
        self.ufr.restart();
        self.clients.values_mut().for_each(Input::clear);
        self.left_over = None;
        self.owner = self.clients.keys().next().copied().zip(self.auto_start);
    }

    pub fn connect(&mut self, now: Instant) -> ClientId {
        self.stats.connections += 1;
        let client = ClientId(self.stats.connections);
        let max_data = self.identity().capabilities.max_command;
        let fresh = || Input::new(now, self.framing, max_data);
        self.clients
            .insert(client, self.left_over.take().unwrap_or_else(fresh));
        self.owner = self.owner.or(self.auto_start.map(|mode| (client, mode)));
        client
    }

    /// The cards stay powered: a coupler is not bound to notice.
    pub fn disconnect(&mut self, client: ClientId) {
        if let Some(input) = self.clients.remove(&client) {
            self.left_over = Some(input).filter(|_| self.framing != Framing::Tcp);
        }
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
        self.ufr.follow_boot(now);
        if let Some(&client) = self.clients.keys().next_back().filter(|_| self.is_ufr) {
            self.run_ufr_input(now, client);
        }
        while self.framing == Framing::Tcp
            && let Some((&idle, _)) = self
                .clients
                .iter()
                .find(|(_, c)| c.heard + IDLE_LIMIT <= now)
        {
            self.close(idle);
        }
    }

    /// Whether it was given the quirk, or its registers call for it.
    fn has(&self, quirk: Quirk) -> bool {
        let springcore = self.slots.firmware.springcore.as_ref();
        self.quirks.has(quirk) || springcore.is_some_and(|it| it.calls_for(quirk))
    }

    fn is_deaf(&self) -> bool {
        let springcore = self.slots.firmware.springcore.as_ref();
        self.frozen || springcore.is_some_and(|it| !it.speaks_ccid(self.framing))
    }

    fn stop(&mut self) {
        (self.owner, self.busy) = (None, None);
        self.sealing.end();
        self.slots.power_all_off();
    }

    /// Tells the owner of every change that is due or, if `always`, of none.
    pub fn notify(&mut self, now: Instant, always: bool) {
        let mut changes = self.slots.take_changes(now);
        if let Some((owner, Duplex::Full | Duplex::Lpcd)) = self.owner
            && (always || changes.iter().any(|slot| slot.changed))
            && !self.has(Quirk::NoNotifications)
        {
            if self.has(Quirk::ChangesOnly) {
                changes
                    .iter_mut()
                    .for_each(|slot| slot.present &= slot.changed);
            }
            if self.has(Quirk::OtherNotices) {
                self.send(owner, &Message::OtherNotice(0x51));
            }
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
        // A uFR knows nothing of connections, so a late reply goes to the next one.
        let client = self
            .clients
            .keys()
            .next_back()
            .filter(|_| self.is_ufr)
            .map_or(client, |it| *it);
        if !self.is_deaf() && !bytes.is_empty() {
            self.outputs.push_back(Output::Send(client, bytes));
        }
    }
}
