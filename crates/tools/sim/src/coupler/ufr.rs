//! The coupler as a uFR reader. It shares no code with the translator, so that each can catch
//! the other's mistakes. Where the vendor's documents are silent, it takes the harder way.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{ClientId, Coupler};
use crate::Quirk;
use crate::card::{Card, Memory, Reply};
use crate::fault::{Fault, NOISE};
use crate::proto::{BulkCommand, BulkReply, CardStatus, Op, Outcome, Tag, xor};

pub const BOOT_BYTES: &[u8] = &[0x03, 0x55, 0x55, 0xBB];
/// After a reset its bootloader has the line. The vendor's sample waits this long.
const BOOT_TIME: Duration = Duration::from_millis(1100);
/// It goes on reporting a card for this long after it has left.
const REMOVAL_LAG: Duration = Duration::from_millis(200);

const BAD_CHECKSUM: u8 = 0x02;
const READ_FAILED: u8 = 0x03;
const WRITE_FAILED: u8 = 0x04;
const TOO_LONG: u8 = 0x05;
const BAD_ADDRESS: u8 = 0x06;
const NO_CARD: u8 = 0x08;
const UNKNOWN_COMMAND: u8 = 0x09;
const BAD_KEY: u8 = 0x0E;
const BAD_PARAMETERS: u8 = 0x0F;
const WRONG_CARD: u8 = 0x11;
const EMULATING: u8 = 0x90;
const APDU_FAILED: u8 = 0xAE;

/// The parameters and the data, or an error code.
type Answer = Result<([u8; 2], Vec<u8>), u8>;

#[derive(Clone, Debug)]
struct Sighting {
    uid: Vec<u8>,
    sak: u8,
    kind: u8,
    at: Instant,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Boot {
    /// It has not been told the time since.
    JustReset,
    Until(Instant),
    #[default]
    Done,
}

#[derive(Debug, Default)]
pub struct Ufr {
    boot: Boot,
    input: Vec<u8>,
    /// The head whose extension is due. It waits for ever, even through a new connection.
    head: Option<[u8; 7]>,
    /// It then stops looking for cards.
    is_activated: bool,
    seen: Option<Sighting>,
    /// All ones until they are written.
    keys: BTreeMap<u8, [u8; 6]>,
}

impl Ufr {
    pub fn restart(&mut self) {
        *self = Self {
            keys: std::mem::take(&mut self.keys),
            boot: Boot::JustReset,
            ..Self::default()
        };
    }

    pub fn follow_boot(&mut self, now: Instant) {
        self.boot = match self.boot {
            Boot::JustReset => Boot::Until(now + BOOT_TIME),
            Boot::Until(end) if now < end => Boot::Until(end),
            _ => Boot::Done,
        };
    }
}

fn summed(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[xor(bytes).wrapping_add(7)]].concat()
}

fn packet(code: u8, answer: Answer) -> Vec<u8> {
    match answer {
        Err(error) => summed(&[0xEC, error, 0xCE, 0, 0, 0]),
        Ok(([a, b], data)) if data.is_empty() => summed(&[0xDE, code, 0xED, 0, a, b]),
        Ok(([a, b], data)) => match u8::try_from(data.len() + 1) {
            Ok(len) => [summed(&[0xDE, code, 0xED, len, a, b]), summed(&data)].concat(),
            Err(_) => packet(code, Err(TOO_LONG)),
        },
    }
}

pub fn keep_alive() -> Bytes {
    summed(&[0xA1, 0x94, 0x85, 0, 0, 0]).into()
}

fn spoil(mut bytes: Vec<u8>, fault: Option<Fault>) -> Bytes {
    let end = bytes.len();
    match fault {
        Some(Fault::NoReply) => bytes.clear(),
        Some(Fault::HalfFrame | Fault::CutDuring) => bytes.truncate(end / 2),
        Some(Fault::Double) => bytes.extend_from_within(..),
        Some(Fault::Noise) => bytes = [NOISE, &bytes].concat(),
        Some(Fault::BadChecksum) => bytes[end - 1] ^= 0x10,
        Some(Fault::BadEndpoint) => bytes[0] = b'A',
        _ => {}
    }
    bytes.into()
}

/// The vendor's code for the card, and its SAK. It sees only ISO 14443 A and B.
pub(super) fn type_of(card: &mut dyn Card) -> Option<(u8, u8)> {
    let sak = card.type_a().map_or(0x20, |[.., sak]| sak);
    let kind = match (card.memory(), sak) {
        (None, _) => 0x40,
        (Some(Memory::Classic(_)), 0x09) => 0x20,
        (Some(Memory::Classic(_)), 0x18) => 0x22,
        (Some(Memory::Classic(card)), _) if card.blocks() == 128 => 0x19,
        (Some(Memory::Classic(_)), _) => 0x21,
        (Some(Memory::Type2(tag)), _) => match tag.pages() {
            16 => 0x01,
            20 => 0x02,
            41 => 0x03,
            48 => 0x04,
            42 => 0x05,
            45 => 0x08,
            // An NTAG213 TT.
            46 => 0x15,
            135 => 0x09,
            231 => 0x0A,
            _ => 0x0C,
        },
        (Some(Memory::Iso15693(_) | Memory::Plain(_)), _) => return None,
    };
    Some((kind, sak))
}

impl Coupler {
    pub(super) fn receive_as_ufr(&mut self, now: Instant, client: ClientId, bytes: &[u8]) {
        self.ufr.follow_boot(now);
        if self.ufr.boot != Boot::Done {
            self.stats.bootloader_bytes += bytes.len() as u64;
            return;
        }
        self.busy.take_if(|busy| busy.next_reply().is_none());
        self.stats.collisions += u64::from(self.busy.is_some());
        self.ufr.input.extend(bytes);
        self.run_ufr_input(now, client);
    }

    /// One command after the other, each only when the last has been answered.
    pub(super) fn run_ufr_input(&mut self, now: Instant, client: ClientId) {
        while self.busy.is_none() {
            let (ufr, due) = (
                &mut self.ufr.input,
                self.ufr.head.map(|head| usize::from(head[3])),
            );
            if ufr.len() < due.unwrap_or(1) || (due.is_none() && ufr[0] == 0x55 && ufr.len() < 7) {
                return;
            }
            if let Some((head, len)) = self.ufr.head.take().zip(due) {
                let extension = Vec::from_iter(ufr.drain(..len));
                match summed(&extension[..len - 1]) == extension {
                    true => self.run_ufr(now, client, head, &extension[..len - 1]),
                    false => self.send_raw(client, packet(0, Err(BAD_CHECKSUM)).into()),
                }
            } else if let Some(&head @ [0x55, code, 0xAA, len, a, b, _]) = ufr.first_chunk()
                && summed(&head[..6]) == head
            {
                ufr.drain(..7);
                if let Some((_, reply)) = self.held.take() {
                    self.send_raw(client, reply);
                }
                if len == 0 {
                    self.run_ufr(now, client, head, &[]);
                } else {
                    self.ufr.head = Some(head);
                    self.send_raw(client, summed(&[0xAC, code, 0xCA, len, a, b]).into());
                }
            } else {
                self.stats.violations += u64::from(ufr.remove(0) != 0);
            }
        }
    }

    fn look(&mut self, now: Instant) -> Result<Sighting, u8> {
        if self.has(Quirk::TagEmulation) {
            return Err(EMULATING);
        }
        if !self.ufr.is_activated {
            let card = self
                .slots
                .card(0)
                .and_then(|card| Some((card.uid().to_vec(), type_of(card)?)));
            let lately = self
                .ufr
                .seen
                .take()
                .filter(|seen| now < seen.at + REMOVAL_LAG);
            self.ufr.seen = card
                .map(|(uid, (kind, sak))| Sighting {
                    uid,
                    sak,
                    kind,
                    at: now,
                })
                .or(lately);
        }
        self.ufr.seen.clone().ok_or(NO_CARD)
    }

    fn run_ufr(
        &mut self,
        now: Instant,
        client: ClientId,
        [_, code, _, _, a, b, _]: [u8; 7],
        data: &[u8],
    ) {
        let (is_active, mut fault) = (self.card_status(0) == CardStatus::Active, None);
        let bulk = |op| BulkCommand {
            op,
            tag: Tag::default(),
            data: data.to_vec().into(),
        };
        let (empty, with) = (Ok(([0, 0], Vec::new())), |data: &[u8]| {
            Ok(([0, 0], data.to_vec()))
        });
        let answer = match code {
            0x10 => with(&[0x21, 0x00, 0x15, 0xD1]),
            0x29 => Ok(([5, 0], Vec::new())),
            0x2B => Ok(([51, 0], Vec::new())),
            0x40 => {
                self.stats.starts += 1;
                with(self.identity().serial_number.as_bytes())
            }
            0x47 => empty,
            0x12 => data
                .try_into()
                .ok()
                .filter(|_| a < 32)
                .ok_or(BAD_PARAMETERS)
                .and_then(|key| {
                    self.stats.stored_keys += 1;
                    self.ufr.keys.insert(a, key);
                    empty
                }),
            0x71 => {
                self.panel().leds = vec![a];
                empty
            }
            0x26 => {
                self.panel().leds.extend((a != 0).then_some(a));
                self.panel().beep_ms = (b != 0).then_some(if b == 1 { 100 } else { 500 });
                empty
            }
            0x2C => {
                self.stats.checks += 1;
                self.look(now).map(|mut seen| {
                    let len = u8::try_from(seen.uid.len().min(10)).unwrap_or(0);
                    seen.uid.resize(10, 0);
                    ([seen.sak, len], seen.uid)
                })
            }
            0x3C => self.look(now).map(|seen| ([seen.kind, 0], Vec::new())),
            0x16 | 0x17 | 0x2F | 0xB0 => {
                fault = (code == 0x17).then(|| self.faults.next(0)).flatten();
                let answer = self.use_memory(code, [a, b], data);
                if self.tear(now, 0, fault) {
                    Err(NO_CARD)
                } else {
                    answer.map(|data| ([0, 0], data))
                }
            }
            0x91 if !self.has(Quirk::NoProbe) => {
                self.stats.checks += 1;
                if is_active && self.has(Quirk::ProbeEndsSession) {
                    self.slots.card(0).map(Card::power_on);
                }
                if is_active { empty } else { Err(APDU_FAILED) }
            }
            0x92 if is_active => return self.run_bulk(now, client, bulk(Op::IccPowerOff)),
            0x92 => {
                self.ufr.is_activated = false;
                empty
            }
            0x93 => {
                let seen = self.look(now);
                self.ufr.is_activated = true;
                match seen {
                    Ok(seen) if seen.kind == 0x40 => {
                        return self.run_bulk(now, client, bulk(Op::IccPowerOn));
                    }
                    _ => Err(WRONG_CARD),
                }
            }
            0x94 => return self.run_bulk(now, client, bulk(Op::XfrBlock)),
            _ => Err(UNKNOWN_COMMAND),
        };
        self.send_raw(client, spoil(packet(code, answer), fault));
    }

    /// For a command that has gone the way of a CCID one, with its delays and faults.
    pub(super) fn ufr_reply(&mut self, op: Op, reply: &BulkReply, fault: Option<Fault>) -> Bytes {
        self.ufr.is_activated &= op != Op::IccPowerOff;
        let (code, data) = match op {
            Op::XfrBlock => (0x94, reply.data.to_vec()),
            Op::IccPowerOn => (0x93, Vec::new()),
            _ => (0x92, Vec::new()),
        };
        let answer = (reply.outcome == Outcome::Done).then_some(([0, 0], data));
        spoil(packet(code, answer.ok_or(APDU_FAILED)), fault)
    }

    /// On whichever card is there now.
    fn use_memory(&mut self, code: u8, [mode, index]: [u8; 2], data: &[u8]) -> Result<Vec<u8>, u8> {
        let has_short_pages = self.has(Quirk::ShortPages);
        let memory = self
            .slots
            .card(0)
            .ok_or(NO_CARD)?
            .memory()
            .ok_or(WRONG_CARD)?;
        // The reader selects the card anew for each command.
        memory.close();
        let (block, key, payload) = match (mode, data, &mut *memory) {
            (_, [], Memory::Type2(tag)) if code == 0xB0 => {
                return tag.frame(&[0x60]).or(Err(READ_FAILED));
            }
            (0x00 | 0x01, [block, 0, 0, 0, payload @ ..], _) => (
                *block,
                self.ufr.keys.get(&index).copied().unwrap_or([0xFF; 6]),
                payload,
            ),
            (0x60 | 0x61, [block, 0, 0, 0, rest @ ..], _)
                if let Some((key, payload)) = rest.split_first_chunk() =>
            {
                (*block, *key, payload)
            }
            _ => return Err(BAD_PARAMETERS),
        };
        let (block, is_read) = (usize::from(block), code == 0x16);
        if payload.len() != if is_read { 0 } else { 16 } {
            return Err(BAD_PARAMETERS);
        }
        let done: Reply = match memory {
            Memory::Classic(card) => {
                let is_trailer = block | (if block < 128 { 3 } else { 15 }) == block;
                if !is_read && is_trailer != (code == 0x2F) {
                    return Err(if is_trailer { 0x0A } else { 0x0B });
                }
                card.authenticate(block, mode & 1 == 1, key)
                    .or(Err(BAD_KEY))?;
                if is_read {
                    memory.read(block, 16)
                } else {
                    memory.write(block, payload)
                }
            }
            Memory::Type2(tag) => {
                if mode & 1 == 1 {
                    self.stats.password_attempts += 1;
                    tag.frame(&[&[0x1B], &key[..4]].concat()).or(Err(BAD_KEY))?;
                }
                match is_read {
                    true => tag.read(block, if has_short_pages { 4 } else { 16 }),
                    false if block >= tag.pages() => return Err(BAD_ADDRESS),
                    false => tag.write(block, &payload[..4]),
                }
            }
            Memory::Iso15693(_) | Memory::Plain(_) => return Err(NO_CARD),
        };
        done.or(Err(if is_read { READ_FAILED } else { WRITE_FAILED }))
    }
}
