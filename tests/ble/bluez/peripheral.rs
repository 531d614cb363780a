//! The simulated coupler as a GATT server. It shares no table with the driver.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::BytesMut;
use ccid_bridge::proto::{
    Command, EXTENDED_DATA_MAX, Framing, Notification, SetConfiguration, SlotChange, StartFlag,
};
use ccid_bridge::sim::{ClientId, Coupler, Output, Profile};

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub springcore: bool,
    pub needs_bond: bool,
    pub service: &'static str,
    status: &'static str,
    command: &'static str,
    reply: &'static str,
    mode: Option<&'static str>,
}

impl Kind {
    pub fn chapter_5() -> Self {
        Self {
            springcore: false,
            needs_bond: true,
            service: "BBA442AC-86F2-4C30-9C3A-8F07A351BF6A",
            status: "7C334BC2-1812-4C7E-A81D-591F92933C37",
            command: "91ACE9FD-EDD6-40B1-BA77-050A78CF9BC0",
            reply: "B4CA2D75-B855-4C1A-BF40-4A72AE46BD5A",
            mode: None,
        }
    }

    /// Chapter 5 as the vendor's .NET library knows it.
    pub fn swapped() -> Self {
        Self {
            service: "6CB501B7-96F6-4EEF-ACB1-D7535F15F03C",
            status: "7C334BC2-1812-4C7E-A81D-591F9293373C",
            command: "91ACE9FD-EDD6-40B1-BA77-050A78CFC09B",
            reply: "B4CA2D75-B855-4C1A-BF40-4A72AE465ABD",
            mode: Some("1254FC72-336E-4BB2-A0A8-71C7D28DCE73"),
            ..Self::chapter_5()
        }
    }

    pub fn unbonded() -> Self {
        Self {
            springcore: true,
            needs_bond: false,
            service: "F91C914F-367C-4108-AC3E-3D30CFDD0A1A",
            status: "EAB75CAB-C7DC-4DB9-874C-4AD8EE0F180F",
            command: "281EBED4-86C4-4253-84F1-57FB9AB2F72C",
            reply: "811DC7A6-A573-4E15-89CC-7EFACAE04E3C",
            mode: None,
        }
    }

    pub fn bonded() -> Self {
        Self {
            needs_bond: true,
            service: "7F20CDC5-A9FC-4C70-9292-3ACF9DE71F73",
            status: "DC2AA4CA-76A9-43F9-9FE5-127652837EF5",
            command: "CD5BCE75-65FC-4747-AB9A-FF82BFDFA7FB",
            reply: "94EDE62E-0808-46F8-91EC-AC0272D67796",
            ..Self::unbonded()
        }
    }
}

const BATTERY_LEVEL: u16 = 0x2A19;

fn standard(number: u16) -> String {
    format!("0000{number:04X}-0000-1000-8000-00805F9B34FB")
}

pub struct Peripheral {
    pub coupler: Coupler,
    kind: Kind,
    /// The Device Information service.
    pub information: BTreeMap<u16, Vec<u8>>,
    pub battery: Option<u8>,
    /// Whether it has the CCID characteristics at all.
    pub has_ccid: bool,
    /// A second profile whose characteristics are listed, and do nothing.
    pub also_lists: Option<Kind>,
    /// With a mode characteristic: whether it has been switched to CCID.
    pub in_ccid_mode: bool,
    /// Chapter 5: whether a card event is indicated even if the value stays the same.
    pub restates: bool,
    /// Whether the status can only indicate.
    pub hides_status: bool,
    /// Chapter 5: reads of the reply while the status said there was none.
    pub polls: u32,
    asleep: bool,
    client: Option<ClientId>,
    closed: bool,
    /// As last indicated, "changed" bits and all.
    slots: Vec<SlotChange>,
    /// How much of the current command has yet to be written.
    missing: usize,
    reply: Vec<u8>,
    reply_ready: bool,
    waiting_replies: VecDeque<Vec<u8>>,
    indications: Vec<(&'static str, Vec<u8>)>,
}

impl Peripheral {
    pub fn new(kind: Kind, slots: u8) -> Self {
        let mut profile = Profile::new(Framing::Tcp);
        profile.identity.capabilities.slots = slots;
        if kind.springcore {
            profile.identity.capabilities.max_command = EXTENDED_DATA_MAX;
        }
        let revision = if kind.springcore {
            "1.49-7-g0a1b2c3"
        } else {
            "01.49 PCSC 01"
        };
        let information = [
            (0x2A29, &b"SpringCard"[..]),
            (0x2A24, b"A model whose name needs a long read"),
            (0x2A25, b"0123ABCD"),
            (0x2A26, b"0002 0004 0001"),
            (0x2A28, revision.as_bytes()),
            (0x2A50, &[0x02, 0x34, 0x1C, 0xD0, 0xAB, 0x49, 0x01]),
        ];
        Self {
            coupler: Coupler::new(profile),
            kind,
            information: information
                .map(|(number, value)| (number, value.to_vec()))
                .into(),
            battery: Some(87),
            has_ccid: true,
            also_lists: None,
            in_ccid_mode: false,
            restates: false,
            hides_status: false,
            polls: 0,
            asleep: false,
            client: None,
            closed: false,
            slots: vec![SlotChange::default(); slots.into()],
            missing: 0,
            reply: Vec::new(),
            reply_ready: false,
            waiting_replies: VecDeque::new(),
            indications: Vec::new(),
        }
    }

    pub fn uuids(&self) -> Vec<String> {
        let kinds = [self.kind]
            .into_iter()
            .chain(self.also_lists)
            .filter(|_| self.has_ccid);
        let ccid =
            kinds.flat_map(|it| [it.status, it.command, it.reply].into_iter().chain(it.mode));
        let numbers = self
            .information
            .keys()
            .copied()
            .chain(self.battery.map(|_| BATTERY_LEVEL));
        numbers
            .map(standard)
            .chain(ccid.map(String::from))
            .collect()
    }

    /// At worst, a coupler that needs a bond needs it for everything.
    pub fn needs_encryption(&self) -> bool {
        self.kind.needs_bond
    }

    pub fn indicates(&self, uuid: &str) -> bool {
        let more = [self.kind.reply.into(), standard(BATTERY_LEVEL)];
        uuid == self.kind.status || (self.kind.springcore && more.iter().any(|it| it == uuid))
    }

    pub fn has_closed(&self) -> bool {
        self.closed
    }

    /// §5.1: the coupler runs for as long as a host is connected.
    pub fn connect(&mut self) {
        self.client = Some(self.coupler.connect(Instant::now()));
        self.configure(SetConfiguration::start(StartFlag::ValueL, 0));
        for (number, slot) in (0..).zip(&mut self.slots) {
            let present = self.coupler.uid(number).is_some();
            *slot = SlotChange {
                present,
                changed: present,
            };
        }
    }

    pub fn disconnect(&mut self) {
        // The stop comes from a new client, lest it complete half a command.
        self.client = Some(self.coupler.connect(Instant::now()));
        self.configure(SetConfiguration::STOP);
        if let Some(client) = self.client.take() {
            self.coupler.disconnect(client);
        }
        while self.coupler.poll_output().is_some() {}
        (self.closed, self.missing, self.reply_ready) = (false, 0, false);
        (self.waiting_replies, self.indications) = Default::default();
    }

    fn configure(&mut self, set: SetConfiguration) {
        let mut block = BytesMut::new();
        Framing::Tcp.encode(&Command::SetConfiguration(set), &mut block);
        self.feed(&block);
    }

    fn feed(&mut self, bytes: &[u8]) {
        if let Some(client) = self.client {
            self.coupler.receive(Instant::now(), client, bytes);
        }
    }

    /// SpringCore only. The status goes on showing the cards.
    pub fn set_asleep(&mut self, asleep: bool) {
        self.asleep = asleep;
        self.slots.iter_mut().for_each(|slot| slot.changed = false);
        self.indicate_status(self.status());
    }

    pub fn indicate_battery(&mut self, level: u8) {
        self.battery = Some(level);
        let uuid = "00002A19-0000-1000-8000-00805F9B34FB";
        self.indications.push((uuid, vec![level]));
    }

    pub fn indicate_status(&mut self, value: Vec<u8>) {
        self.indications.push((self.kind.status, value));
    }

    fn status(&self) -> Vec<u8> {
        let flag = self.asleep || self.reply_ready;
        let first = u8::from(flag) << 7 | u8::try_from(self.slots.len()).unwrap();
        if self.kind.springcore {
            return [&[first], &Notification::new(0, &self.slots).states[..]].concat();
        }
        let bits = self
            .slots
            .iter()
            .rev()
            .fold(0, |bits, it| bits << 1 | u8::from(it.present));
        vec![first, bits]
    }

    /// Each part of a long read sees the value as it is by then.
    pub fn read(&mut self, uuid: &str, offset: usize, room: usize) -> Option<Vec<u8>> {
        let value = if uuid == self.kind.status {
            Some(self.status()).filter(|_| !self.hides_status)?
        } else if uuid == self.kind.reply && !self.kind.springcore {
            self.polls += u32::from(!self.reply_ready);
            if self.reply.len() < offset + room && std::mem::take(&mut self.reply_ready) {
                self.indicate_status(self.status());
            }
            self.reply.clone()
        } else if uuid == standard(BATTERY_LEVEL) {
            vec![self.battery?]
        } else {
            let mut values = self.information.iter();
            values
                .find(|(number, _)| standard(**number) == uuid)?
                .1
                .clone()
        };
        Some(value.into_iter().skip(offset).take(room).collect())
    }

    /// Returns whether the characteristic can be written.
    pub fn write(&mut self, uuid: &str, value: &[u8]) -> bool {
        if Some(uuid) == self.kind.mode {
            self.in_ccid_mode = value == [0x02, 0xAE, 0x02];
            return true;
        }
        if uuid != self.kind.command || (self.kind.mode.is_some() && !self.in_ccid_mode) {
            return false;
        }
        if self.asleep {
            self.set_asleep(false);
        }
        if self.missing == 0 {
            self.missing = message_length(value);
            self.feed(&[0x02]);
        }
        self.missing = self.missing.saturating_sub(value.len());
        self.feed(value);
        true
    }

    /// What it has to indicate by now, in values of at most `room` bytes.
    pub fn indications(&mut self, now: Instant, room: usize) -> Vec<(&'static str, Vec<u8>)> {
        self.coupler.handle_timeout(now);
        while let Some(output) = self.coupler.poll_output() {
            match output {
                Output::Send(_, block) => self.on_block(&block, room),
                Output::Close(_) => self.closed = true,
                Output::Baud(_) => {}
            }
        }
        if let Some(reply) = self.waiting_replies.pop_front_if(|_| !self.reply_ready) {
            (self.reply, self.reply_ready) = (reply, true);
            self.indicate_status(self.status());
        }
        std::mem::take(&mut self.indications)
    }

    fn on_block(&mut self, block: &[u8], room: usize) {
        match block {
            [0x81, rest @ ..] => {
                // A doubled reply comes as two blocks in one.
                let (reply, next) = rest.split_at(message_length(rest).min(rest.len()));
                if self.kind.springcore {
                    let pieces = reply.chunks(room).map(|it| (self.kind.reply, it.to_vec()));
                    self.indications.extend(pieces);
                } else {
                    self.waiting_replies.push_back(reply.to_vec());
                }
                self.on_block(next, room);
            }
            [0x83, rest @ ..] => {
                let (before, states) = (self.status(), rest[10..].to_vec().into());
                let notification = Notification { tamper: 0, states };
                self.slots = notification.slots().take(self.slots.len()).collect();
                let always = self.kind.springcore || self.restates;
                if !self.asleep && (always || self.status() != before) {
                    self.indicate_status(self.status());
                }
            }
            _ => {}
        }
    }
}

fn message_length(message: &[u8]) -> usize {
    let field = message
        .get(1..5)
        .map(|it| u32::from_le_bytes(it.try_into().unwrap()));
    // The top bit says that it is sealed.
    10 + (field.unwrap_or(0) & 0x7FFF_FFFF) as usize
}
