//! The uFR translator and a simulated reader, on a made-up clock.

mod faults;
mod manual;
mod presence;
mod start;

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use ccid_bridge::proto::{
    BulkCommand, BulkReply, CardStatus, Command, Message, Op, Outcome, SetConfiguration, SlotError,
    StartFlag, Tag,
};
use ccid_bridge::sim::card::Kind;
use ccid_bridge::sim::{ClientId, Coupler, Fault, Output, Profile, Quirk};
use ccid_bridge::translate::Protocol;
use ccid_bridge::translate::ufr::{Timing, Translator, UfrError};
use clap::ValueEnum;

use crate::world::{assert_within, ms};
use ccid_bridge_rig::{echo_of, hex, marked};

struct World {
    now: Instant,
    reader: Coupler,
    client: ClientId,
    translator: Translator,
    /// For the next link.
    timing: Timing,
    messages: VecDeque<Message>,
    /// All that the host has sent.
    sent: Vec<u8>,
    /// Takes the place of the reader's next bytes that begin with the same two.
    forged: Option<Vec<u8>>,
    /// The same, every time.
    always_forged: Option<Vec<u8>>,
    /// Of the host's next write that is longer than a head, only so many bytes arrive.
    cut: Option<usize>,
}

impl World {
    fn unstarted() -> Self {
        let (mut reader, now) = (
            Coupler::new(Profile::speaking(Protocol::Ufr)),
            Instant::now(),
        );
        let (client, translator) = (
            reader.connect(now),
            Translator::new(now, Timing::default(), Default::default()),
        );
        Self {
            now,
            reader,
            client,
            translator,
            timing: Timing::default(),
            messages: VecDeque::new(),
            sent: Vec::new(),
            forged: None,
            always_forged: None,
            cut: None,
        }
    }

    fn with(kind: Kind) -> Self {
        let mut world = Self::unstarted();
        world.insert(kind);
        world.connect().unwrap();
        world.command(Op::IccPowerOn, &[]).unwrap();
        world
    }

    fn insert(&mut self, kind: Kind) {
        let uid = self.reader.new_uid();
        self.reader.insert(self.now, 0, kind.make(uid));
    }

    fn connect(&mut self) -> Result<(), UfrError> {
        self.translator = Translator::new(self.now, self.timing, self.translator.carried());
        self.run(ms(10_000), |it| it.translator.identity().is_some())?;
        let start = SetConfiguration::start(StartFlag::ValueL, 0);
        self.translator
            .on_command(self.now, Command::SetConfiguration(start));
        self.command(Op::GetSlotStatus, &[]).map(drop)
    }

    /// Returns how long it took.
    fn run(
        &mut self,
        limit: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) -> Result<Duration, UfrError> {
        let (start, end) = (self.now, self.now + limit);
        loop {
            let mut outputs = self.translator.step(self.now)?;
            if let Some(len) = self.cut.take_if(|_| outputs.to_reader.len() > 7) {
                outputs.to_reader.truncate(len);
            }
            self.messages.extend(outputs.to_session);
            self.sent.extend(&outputs.to_reader);
            if !outputs.to_reader.is_empty() {
                self.reader
                    .receive(self.now, self.client, &outputs.to_reader);
            }
            self.reader.handle_timeout(self.now);
            if is_done(self) || self.now >= end {
                return Ok(self.now - start);
            }
            match self.reader.poll_output() {
                Some(Output::Send(_, bytes)) => {
                    let fits = |it: &Vec<u8>| bytes.starts_with(&it[..2]);
                    let forged = self
                        .forged
                        .take_if(|it| fits(it))
                        .or(self.always_forged.clone().filter(fits));
                    self.translator
                        .on_bytes(forged.as_ref().map_or(&bytes, |it| &it[2..]));
                    self.now += Duration::from_micros(100);
                }
                Some(Output::Close(_)) => {
                    self.client = self.reader.connect(self.now);
                    return Err(UfrError::NoAnswer);
                }
                Some(Output::Baud(_)) => {}
                None => {
                    let times = [
                        self.translator.poll_timeout(),
                        self.reader.poll_timeout(),
                        Some(end),
                    ];
                    self.now = times.into_iter().flatten().min().unwrap().max(self.now);
                }
            }
        }
    }

    fn idle(&mut self, time: Duration) -> Result<Duration, UfrError> {
        self.run(time, |_| false)
    }

    /// As a session would, it gives up at last on endless time extensions.
    fn command(&mut self, op: Op, data: &[u8]) -> Result<BulkReply, UfrError> {
        self.messages.clear();
        let (tag, data) = (Tag::default(), data.to_vec().into());
        self.translator
            .on_command(self.now, Command::Bulk(BulkCommand { op, tag, data }));
        let reply = |world: &Self| {
            world.messages.iter().find_map(|message| match message {
                Message::Bulk(reply) if reply.outcome.is_final() => Some(reply.clone()),
                _ => None,
            })
        };
        self.run(ms(20_000), |it| reply(it).is_some())?;
        reply(self).ok_or(UfrError::NoAnswer)
    }

    /// Lines of `APDU > RESPONSE`.
    #[track_caller]
    fn expect(&mut self, exchanges: &str) {
        for (apdu, response) in exchanges.lines().map(|line| line.split_once('>').unwrap()) {
            assert_eq!(
                self.command(Op::XfrBlock, &hex(apdu)).unwrap().data,
                hex(response),
                "{apdu}"
            );
        }
    }

    fn until_notice(&mut self) -> Duration {
        self.messages.clear();
        self.run(ms(10_000), |it| !it.messages.is_empty()).unwrap()
    }
}
