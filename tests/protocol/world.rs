//! A session and a simulated coupler, joined by a wire, on a made-up clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use ccid_bridge::proto::{
    Authentication, Command, Decoded, Decoder, Duplex, Framing, Identity, Message, Op, Side,
};
use ccid_bridge::session::{
    CardId, Event, Fault, Medium, Request, Response, Session, Settings, Ticket,
};
use ccid_bridge::sim::{ClientId, Coupler, Model, Output, Profile};

use ccid_bridge::cause::{Cause, Trouble};
use ccid_bridge_rig as apdus;
pub use ccid_bridge_rig::{KEY, OTHER_KEY, key};

/// How long bytes take to cross, and the most that a piece of them is held up.
const TRANSIT: Duration = Duration::from_micros(200);

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[track_caller]
pub fn assert_within(time: Duration, least: u64, most: u64) {
    assert!(
        ms(least) <= time && time <= ms(most),
        "{time:?} is not {least} to {most} ms"
    );
}

pub fn lost() -> Trouble {
    Trouble::new(Cause::LinkLost, "cut")
}

pub fn is_up(event: &Event) -> bool {
    matches!(event, Event::Up(_))
}

pub fn settings(framing: Framing, duplex: Duplex) -> Settings {
    let medium = if framing == Framing::Tcp {
        Medium::TCP
    } else {
        Medium::SERIAL
    };
    // The session then sends no escapes of its own, which most tests would only have to skip.
    Settings {
        escapes: ccid_bridge::proto::Escapes::All,
        ..Settings::new(medium, framing, duplex)
    }
}

pub struct World {
    pub now: Instant,
    pub session: Session,
    pub coupler: Coupler,
    pub events: Vec<(Instant, Event)>,
    pub sent: Vec<(Instant, Command)>,
    pub reachable: bool,
    /// The host's, if its settings have a `key_file`.
    pub key: &'static str,
    /// All that the host has written.
    pub written: Vec<u8>,
    nonces: u128,
    pub echo: bool,
    /// Splits what the coupler sends at random.
    pub chunker: Option<fastrand::Rng>,
    /// The rates of the host's port and of the coupler. Bytes sent between two rates are lost.
    pub bauds: (u32, u32),
    /// Likewise those sent at a higher rate than this.
    pub line_limit: u32,
    settings: Settings,
    client: Option<ClientId>,
    open: bool,
    tap: Decoder,
    to_coupler: VecDeque<(Instant, ClientId, Bytes)>,
    /// `None` is the end of the connection.
    to_host: VecDeque<(Instant, Option<Bytes>)>,
}

impl World {
    pub fn new(settings: Settings, slots: u8) -> Self {
        let mut profile = Profile::new(settings.framing);
        profile.identity.capabilities.slots = slots;
        Self::with(settings, profile)
    }

    pub fn with(settings: Settings, profile: Profile) -> Self {
        let mut tap = Decoder::new(settings.framing, Side::Host).taking_sealed(true);
        tap.set_max_data(usize::MAX / 4);
        Self {
            now: Instant::now(),
            session: Session::new(settings.clone()),
            coupler: Coupler::new(profile),
            events: Vec::new(),
            sent: Vec::new(),
            reachable: true,
            key: KEY,
            written: Vec::new(),
            nonces: 0,
            echo: false,
            chunker: None,
            bauds: (settings.baud, settings.baud),
            line_limit: u32::MAX,
            settings,
            client: None,
            open: false,
            tap,
            to_coupler: VecDeque::new(),
            to_host: VecDeque::new(),
        }
    }

    /// A SpringCore coupler with the host's key.
    pub fn sealed(settings: Settings) -> Self {
        let mut profile = Profile::of(Model::M519, settings.framing);
        profile.key = Some((settings.key_role, key(KEY)));
        Self::with(
            Settings {
                key_file: Some("unused".into()),
                ..settings
            },
            profile,
        )
    }

    /// A running link with a powered card in slot 0, and empty records.
    pub fn with_card(settings: Settings, slots: u8) -> (Self, CardId) {
        Self::new(settings, slots).start_with_card()
    }

    pub fn start_with_card(mut self) -> (Self, CardId) {
        self.coupler.insert_new(self.now, 0);
        self.run_until(is_up);
        let card = self.session.card(0).unwrap();
        self.request(Request::PowerOn(card)).unwrap();
        self.events.clear();
        self.sent.clear();
        (self, card)
    }

    /// The host starts afresh, without a word to the coupler.
    pub fn restart_host(&mut self) {
        self.session = Session::new(self.settings.clone());
    }

    fn line_works(&self) -> bool {
        self.bauds.0 == self.bauds.1 && self.bauds.0 <= self.line_limit
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.step(end) {}
    }

    /// Runs until a new event matches, and returns it and how long that took.
    #[track_caller]
    pub fn run_until(&mut self, wanted: impl Fn(&Event) -> bool) -> (Duration, Event) {
        let (start, mut seen) = (self.now, self.events.len());
        loop {
            self.flush();
            if let Some((at, event)) = self.events[seen..].iter().find(|(_, event)| wanted(event)) {
                return (*at - start, event.clone());
            }
            seen = self.events.len();
            assert!(
                self.step(start + Duration::from_secs(600)),
                "it never happened"
            );
        }
    }

    #[track_caller]
    pub fn await_fault(&mut self) -> (Duration, Fault) {
        match self.run_until(|event| matches!(event, Event::Down(_))) {
            (took, Event::Down(fault)) => (took, fault),
            _ => unreachable!(),
        }
    }

    pub fn submit(&mut self, request: Request) -> Ticket {
        self.session.submit(self.now, request)
    }

    #[track_caller]
    pub fn await_response(&mut self, ticket: Ticket) -> Response {
        match self.run_until(|event| matches!(event, Event::Done(done, _) if *done == ticket)) {
            (_, Event::Done(_, response)) => response,
            _ => unreachable!(),
        }
    }

    #[track_caller]
    pub fn request(&mut self, request: Request) -> Response {
        let ticket = self.submit(request);
        self.await_response(ticket)
    }

    /// The frame that the coupler would send for `message`.
    pub fn frame(&self, message: &Message) -> Bytes {
        let mut frame = BytesMut::new();
        self.settings.framing.encode(message, &mut frame);
        frame.freeze()
    }

    /// Hands bytes to the session as if the coupler had sent them.
    pub fn hear(&mut self, bytes: &[u8]) {
        self.session.receive(self.now, bytes);
    }

    pub fn sent_ops(&self) -> Vec<Op> {
        let op = |(_, command): &(Instant, Command)| match command {
            Command::Bulk(bulk) => Some(bulk.op),
            _ => None,
        };
        self.sent.iter().filter_map(op).collect()
    }

    /// Runs until just after the host has sent this escape, which is still on its way.
    pub fn run_until_escape(&mut self, start: &str) {
        self.sent.clear();
        while !self
            .sent_escapes()
            .iter()
            .any(|it| it.starts_with(&hex(start)))
        {
            assert!(
                self.step(self.now + Duration::from_secs(600)),
                "it was never sent"
            );
            self.flush();
        }
    }

    pub fn sent_escapes(&self) -> Vec<Bytes> {
        let data = |(_, command): &(Instant, Command)| match command {
            Command::Bulk(bulk) if bulk.op == Op::Escape => Some(bulk.data.clone()),
            _ => None,
        };
        self.sent.iter().filter_map(data).collect()
    }

    #[track_caller]
    pub fn await_identity(&mut self) -> Arc<Identity> {
        match self.run_until(is_up) {
            (_, Event::Up(identity)) => identity,
            _ => unreachable!(),
        }
    }

    pub fn escape(&mut self, command: &str) -> Response {
        self.request(Request::Escape {
            slot: 0,
            data: hex(command),
        })
    }

    pub fn faults(&self) -> Vec<Fault> {
        let fault = |(_, event): &(Instant, Event)| match event {
            Event::Down(fault) => Some(fault.clone()),
            _ => None,
        };
        self.events.iter().filter_map(fault).collect()
    }

    /// Does the next thing that is due by `end`; false if there is none.
    fn step(&mut self, end: Instant) -> bool {
        self.flush();
        let due = [
            self.to_coupler.front().map(|(at, ..)| *at),
            self.to_host.front().map(|(at, _)| *at),
            self.coupler.poll_timeout(),
            self.session.poll_timeout(),
        ];
        let next = due
            .iter()
            .enumerate()
            .filter_map(|(who, at)| Some(((*at)?, who)))
            .min();
        let Some((at, who)) = next.filter(|(at, _)| *at <= end) else {
            self.now = end;
            return false;
        };
        self.now = self.now.max(at);
        match who {
            0 => {
                let (_, client, bytes) = self.to_coupler.pop_front().unwrap();
                self.coupler.receive(self.now, client, &bytes);
            }
            1 => match self.to_host.pop_front().unwrap() {
                _ if !self.open => {}
                (_, Some(bytes)) => self.hear(&bytes),
                (_, None) => self.session.link_failed(self.now, lost()),
            },
            2 => self.coupler.handle_timeout(self.now),
            _ => self.session.handle_timeout(self.now),
        }
        true
    }

    /// Takes from both sides what they have to say.
    pub fn flush(&mut self) {
        while let Some(event) = self.session.poll_event() {
            self.events.push((self.now, event.clone()));
            if event == Event::Connect && self.settings.is_sealed() {
                self.nonces += 1;
                let key = Authentication::new(&key(self.key), self.nonces.to_be_bytes().into());
                self.session.provide_key(self.now, Ok(key));
            }
            match event {
                Event::Connect if self.reachable => {
                    self.client = self.client.or_else(|| Some(self.coupler.connect(self.now)));
                    (self.open, self.bauds.0) = (true, self.settings.baud);
                    self.to_host.retain(|(_, bytes)| bytes.is_some());
                    self.session.connected(self.now);
                }
                Event::Connect => self.session.link_failed(self.now, lost()),
                Event::Baud(baud) => self.bauds.0 = baud,
                Event::Disconnect => {
                    self.open = false;
                    // A serial coupler cannot tell that the port was closed.
                    if let Some(client) =
                        self.client.take_if(|_| self.settings.medium == Medium::TCP)
                    {
                        self.coupler.disconnect(client);
                        self.to_host.clear();
                    }
                }
                _ => {}
            }
        }
        let bytes = self.session.output().split().freeze();
        self.tap.push(&bytes);
        self.written.extend(&bytes);
        while let Some(Decoded::Block(block)) = self.tap.decode().unwrap() {
            self.sent.push((self.now, block.try_into().unwrap()));
        }
        if let Some(client) = self
            .client
            .filter(|_| !bytes.is_empty() && self.line_works())
        {
            self.to_coupler
                .push_back((self.now + TRANSIT, client, bytes.clone()));
            if self.echo {
                self.send_to_host(Some(bytes));
            }
        }
        while let Some(output) = self.coupler.poll_output() {
            match output {
                Output::Baud(baud) => self.bauds.1 = baud.unwrap_or(self.settings.baud),
                Output::Send(client, bytes) if Some(client) == self.client && self.line_works() => {
                    self.split_to_host(bytes)
                }
                Output::Close(client) if Some(client) == self.client => {
                    self.client = None;
                    self.send_to_host(None);
                }
                _ => {}
            }
        }
    }

    fn split_to_host(&mut self, mut bytes: Bytes) {
        while !bytes.is_empty() {
            let length = self
                .chunker
                .as_mut()
                .map_or(bytes.len(), |rng| rng.usize(1..=2 * bytes.len()));
            self.send_to_host(Some(bytes.split_to(length.min(bytes.len()))));
        }
    }

    fn send_to_host(&mut self, item: Option<Bytes>) {
        let after = self
            .to_host
            .back()
            .map_or(self.now, |(at, _)| self.now.max(*at));
        self.to_host.push_back((after + TRANSIT, item));
    }
}

// The session takes `Bytes`.
pub fn marked(mark: u32) -> Bytes {
    apdus::marked(mark).into()
}

pub fn echo_of(mark: u32) -> Bytes {
    apdus::echo_of(mark).into()
}

pub fn hex(text: &str) -> Bytes {
    apdus::hex(text).into()
}
