//! Hands a reader's traffic to its *viewers*, such as `ccid-bridge trace` and `selftest`.
//!
//! Data may hold PINs and keys, so each viewer gets only the kinds that it was allowed. A viewer
//! that falls behind loses records, since the reader never waits for one.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};
use tokio::sync::mpsc;

use crate::proto::{Block, Endpoint, Op, Side, holds_a_key};
use crate::session::{Event, Fault, Traffic};
use crate::translate::ufr::Remark;

/// How many records wait for a viewer at most.
const BACKLOG: usize = 512;
/// The message type of CCID's `RDR_to_PC_NotifySlotChange`.
const SLOT_CHANGE: u8 = 0x50;

/// Which data a viewer gets. Either kind may hold PINs and keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shown {
    pub apdus: bool,
    pub escapes: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The time since 1970.
    pub time: Duration,
    /// How many records before this one the viewer was too slow for.
    pub lost: u64,
    pub entry: Entry,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Frame(Frame),
    Nak,
    /// So many bytes came that belong to no frame.
    Noise(usize),
    /// The link came up, to the coupler that this describes.
    Up(String),
    Down {
        cause: String,
        /// Whether the cause may hold a path or an address.
        names_place: bool,
    },
    /// Whatever else happened to the link, in words.
    Link(String),
    /// An exchange between a translator and its uFR. A viewer in another process gets it as `Link`.
    #[serde(rename = "link", serialize_with = "in_words", skip_deserializing)]
    Exchange(Remark),
}

fn in_words<S: Serializer>(remark: &Remark, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(remark)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub sent: bool,
    pub endpoint: u8,
    pub message_type: u8,
    pub fields: [u8; 5],
    pub length: usize,
    /// This is empty if the viewer may not see it.
    pub data: Bytes,
    /// Whether it is as on the wire, since it could not be opened or is an echo.
    #[serde(default)]
    pub sealed: bool,
}

impl Frame {
    pub fn is_whole(&self) -> bool {
        self.data.len() == self.length
    }

    pub fn block(&self) -> Option<Block> {
        Some(Block {
            endpoint: Endpoint::from_byte(self.endpoint)?,
            message_type: self.message_type,
            fields: self.fields,
            data: self.data.clone(),
            sealed: self.sealed,
        })
    }
}

#[derive(Debug)]
struct Viewer {
    shown: Shown,
    records: mpsc::Sender<Record>,
    lost: u64,
}

#[derive(Debug, Default)]
pub struct Viewers {
    all: Vec<Viewer>,
    /// The type and sequence number of the last bulk command, which say what its reply holds.
    command: Option<(u8, u8)>,
}

impl Viewers {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn add(&mut self, shown: Shown) -> mpsc::Receiver<Record> {
        if self.is_empty() {
            self.command = None;
        }
        let (records, receiver) = mpsc::channel(BACKLOG);
        self.all.push(Viewer {
            shown,
            records,
            lost: 0,
        });
        receiver
    }

    pub fn on_traffic(&mut self, at: Instant, traffic: Traffic) {
        let (block, sent) = match traffic {
            Traffic::Sent(block) => (block, true),
            Traffic::Received(block) => (block, false),
            Traffic::Nak => return self.broadcast(at, |_| Entry::Nak),
            Traffic::Noise(count) => return self.broadcast(at, |_| Entry::Noise(count)),
        };
        if sent && block.endpoint == Endpoint::BulkToRdr {
            self.command = Some((block.message_type, block.fields[1]));
        }
        let command = self.command;
        self.broadcast(at, |shown| {
            let data = if may_show(&block, command, shown) {
                block.data.clone()
            } else {
                Bytes::new()
            };
            Entry::Frame(Frame {
                sent,
                endpoint: block.endpoint as u8,
                message_type: block.message_type,
                fields: block.fields,
                length: block.data.len(),
                sealed: block.sealed,
                data,
            })
        });
    }

    pub fn on_event(&mut self, at: Instant, event: &Event) {
        let text = match event {
            Event::Connect => "connecting".into(),
            Event::Disconnect => "link closed".into(),
            Event::Reset { hold: true } => "reset held".into(),
            Event::Reset { hold: false } => "reset released".into(),
            Event::Baud(baud) => format!("port set to {baud} bit/s"),
            Event::Up(identity) => return self.broadcast(at, |_| Entry::Up(identity.to_string())),
            Event::Down(fault) => {
                let names_place = matches!(fault, Fault::Link(_) | Fault::KeyFile(_));
                // To `selftest`, which does not try again, the pause means nothing.
                let cause = match fault {
                    Fault::Key(trouble, _) => Fault::Key(*trouble, None).trouble(),
                    other => other.trouble(),
                };
                return self.broadcast(at, |_| Entry::Down {
                    cause: cause.to_string(),
                    names_place,
                });
            }
            _ => return,
        };
        self.broadcast(at, |_| Entry::Link(text.clone()));
    }

    pub fn on_remark(&mut self, at: Instant, remark: Remark) {
        if !self.is_empty() {
            self.broadcast(at, |_| Entry::Exchange(remark));
        }
    }

    /// Sends each viewer its own form of an entry, and forgets the viewers that have gone.
    fn broadcast(&mut self, at: Instant, entry: impl Fn(Shown) -> Entry) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let time = now.unwrap_or_default().saturating_sub(at.elapsed());
        self.all.retain_mut(|viewer| {
            match viewer.records.try_reserve() {
                Ok(room) => {
                    let lost = std::mem::take(&mut viewer.lost);
                    let entry = entry(viewer.shown);
                    room.send(Record { time, lost, entry });
                }
                Err(_) => viewer.lost += 1,
            }
            !viewer.records.is_closed()
        });
    }
}

/// Whether a viewer may see a block's data. Data of an unknown kind is shown only to a viewer that
/// may see every kind, and a coupler's key is shown to nobody.
fn may_show(block: &Block, command: Option<(u8, u8)>, shown: Shown) -> bool {
    let op = match (block.endpoint, command) {
        (Endpoint::ControlToRdr | Endpoint::ControlToPc, _) => return true,
        (Endpoint::InterruptToPc, _) if block.message_type == SLOT_CHANGE => return true,
        (bulk, _) if bulk.sender() == Side::Host => Some(block.message_type),
        // ASCII has no sequence numbers: there they read as zero.
        (Endpoint::BulkToPc, Some((op, sequence))) if [sequence, 0].contains(&block.fields[1]) => {
            Some(op)
        }
        _ => None,
    };
    let is_key_command = |op: Op| block.message_type == op as u8 && holds_a_key(op, &block.data);
    if Op::ALL.into_iter().any(is_key_command) {
        return false;
    }
    // The type, and an ATR's first byte, keep a doubled reply from passing for the next.
    let belongs_to = |kind: Op| {
        let types = [kind as u8, kind.reply_kind() as u8];
        op == Some(kind as u8) && types.contains(&block.message_type)
    };
    let is_atr = belongs_to(Op::IccPowerOn) && matches!(block.data[..], [0x3B | 0x3F, ..]);
    let sees_all = shown.apdus && shown.escapes;
    sees_all
        || (shown.apdus && belongs_to(Op::XfrBlock))
        || (shown.escapes && belongs_to(Op::Escape))
        || is_atr
}
