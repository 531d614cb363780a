//! The driver's own session on the coupler, with a log of all that is said.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tokio::sync::mpsc::Receiver;

use crate::config::ReaderConfig;
use crate::diagnose::direct::DirectLink;
use crate::proto::{BulkReply, Command, Escapes, Generation, Identity, Message, Op, Side};
use crate::reader::trace::{Entry, Record, Shown};
use crate::reader::{LinkState, View};
use crate::session::{LinkInfo, Request, RequestError, Response, Settings};
use crate::springcard::Control;
use crate::translate::ufr::Remark;

/// Long enough to measure a coupler that the driver would give up on.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// Often enough to find a card that is not announced.
const CHECK_PERIOD: Duration = Duration::from_millis(250);
const STEP: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub enum Said {
    Host(Command),
    Coupler(Message),
}

#[derive(Debug, Default)]
pub struct Log {
    pub said: Vec<(Duration, Said)>,
    pub stray_bytes: usize,
    pub echoes: usize,
    /// What a translator has said of its own exchanges.
    pub remarks: Vec<Remark>,
    /// The causes, after the link had come up.
    pub outages: Vec<String>,
    /// The last cause before that.
    refusal: Option<String>,
    is_up: bool,
}

impl Log {
    /// From an earlier `said.len()` on.
    pub fn messages(&self, from: usize) -> impl Iterator<Item = (Duration, &Message)> {
        self.said[from..]
            .iter()
            .filter_map(|(time, said)| match said {
                Said::Coupler(message) => Some((*time, message)),
                Said::Host(_) => None,
            })
    }

    /// Each bulk command's replies, time extensions included, with how long each took to come.
    pub fn exchanges(&self, from: usize, op: Op) -> Vec<Vec<(Duration, &BulkReply)>> {
        let (mut exchanges, mut last) = (Vec::<Vec<_>>::new(), None);
        for (time, said) in &self.said[from..] {
            match (said, last, exchanges.last_mut()) {
                (Said::Host(Command::Bulk(command)), ..) if command.op == op => {
                    exchanges.push(Vec::new());
                    last = Some(*time);
                }
                (Said::Host(_), ..) => last = None,
                (Said::Coupler(Message::Bulk(reply)), Some(before), Some(replies)) => {
                    replies.push((time.saturating_sub(before), reply));
                    last = Some(*time);
                }
                _ => {}
            }
        }
        exchanges
    }

    fn add(&mut self, record: Record) {
        let said = match record.entry {
            Entry::Frame(frame) => frame
                .block()
                .and_then(|block| match block.endpoint.sender() {
                    Side::Host if frame.sent => block.try_into().ok().map(Said::Host),
                    Side::Coupler => block.try_into().ok().map(Said::Coupler),
                    Side::Host => {
                        self.echoes += 1;
                        None
                    }
                }),
            Entry::Noise(count) => return self.stray_bytes += count,
            Entry::Up(_) => return self.is_up = true,
            Entry::Down { cause, names_place } => {
                let cause = if names_place {
                    "the connection broke, or the key file cannot be used".into()
                } else {
                    cause
                };
                return match self.is_up {
                    true => self.outages.push(cause),
                    false => self.refusal = Some(cause),
                };
            }
            Entry::Exchange(remark) => return self.remarks.push(remark),
            Entry::Link(_) | Entry::Nak => None,
        };
        self.said.extend(said.map(|said| (record.time, said)));
    }
}

#[derive(Debug)]
pub struct Trial {
    link: DirectLink,
    records: Receiver<Record>,
    /// Those that the driver would run this coupler with.
    pub settings: Settings,
    /// `None` if the link never came up.
    pub identity: Option<Arc<Identity>>,
    pub log: Log,
}

impl Trial {
    /// Starts the coupler, runs `checks`, and stops it.
    pub fn run(config: &ReaderConfig, checks: impl FnOnce(&mut Self)) -> Result<Self> {
        let patient = Settings {
            reply_timeout: Some(REPLY_TIMEOUT),
            heartbeat: Some(CHECK_PERIOD),
            serial_number: None,
            escapes: Escapes::All,
            ..config.settings()
        };
        let everything = Shown {
            apdus: true,
            escapes: true,
        };
        let (link, records) =
            DirectLink::start(config, patient, |reader| reader.trace(everything))?;
        let mut trial = Self {
            identity: link.await_up().ok(),
            link,
            records,
            settings: config.settings(),
            log: Log::default(),
        };
        trial.catch_up();
        if trial.identity.is_none() {
            let cause = trial.log.refusal.take();
            let cause = cause.unwrap_or("it never came up".into());
            trial.log.outages.push(cause);
        }
        checks(&mut trial);
        trial.link.close()?;
        trial.catch_up();
        Ok(trial)
    }

    fn catch_up(&mut self) {
        while let Ok(record) = self.records.try_recv() {
            self.log.add(record);
        }
    }

    /// Where the log ends now.
    pub fn mark(&mut self) -> usize {
        self.catch_up();
        self.log.said.len()
    }

    pub fn generation(&self) -> Option<Generation> {
        self.identity.as_ref()?.device.generation()
    }

    /// How long the driver would wait for a bulk reply from this coupler.
    pub fn bulk_timeout(&self) -> Duration {
        self.settings.bulk_timeout(LinkInfo {
            generation: self.generation(),
            ..LinkInfo::new(self.settings.baud)
        })
    }

    pub fn is_up(&self) -> bool {
        self.link.view().state == LinkState::Up
    }

    pub fn baud(&self) -> Option<u32> {
        self.link.reader.status().baud
    }

    pub fn wait_for<T>(
        &mut self,
        limit: Duration,
        found: impl Fn(&View) -> Option<T>,
    ) -> Option<T> {
        let end = Instant::now() + limit;
        loop {
            let result = found(&self.link.view());
            self.catch_up();
            if result.is_some() || Instant::now() >= end {
                return result;
            }
            std::thread::sleep(STEP);
        }
    }

    pub fn listen(&mut self, time: Duration) {
        self.wait_for(time, |_| None::<()>);
    }

    pub fn request(&mut self, request: Request) -> Response {
        let response = self.link.reader.request_blocking(request);
        self.catch_up();
        response
    }
}

impl Control for Trial {
    fn escape(&mut self, command: &[u8]) -> Result<Vec<u8>> {
        let (slot, data) = (0, command.to_vec().into());
        match self.request(Request::Escape { slot, data }) {
            Ok(answer) => Ok(answer.into()),
            Err(error) => Err(anyhow!(public(&error))),
        }
    }
}

/// The cause of an outage may name the coupler's address, and is reported once anyway.
pub fn public(error: &RequestError) -> String {
    match error {
        RequestError::LinkLost(_) => "the link went down".into(),
        other => other.to_string(),
    }
}
