//! One bulk command from its arrival to its reply, and the faults on the way.

use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{ClientId, Coupler, Output};
use crate::Quirk;
use crate::fault::{self, Fault};
use crate::firmware::Sequel;
use crate::proto::{BulkCommand, BulkReply, NAK, Op, SlotError};
use crate::slots::Work;

const SLOW_REPLY: Duration = Duration::from_millis(2500);
/// Just after a serial host has timed out, waited and started again.
const LATE: Duration = Duration::from_millis(3700);
const EXTERNAL_POLL: Duration = Duration::from_millis(1);

#[derive(Debug)]
enum Source {
    Ready(BulkReply),
    External(Receiver<Vec<u8>>),
}

#[derive(Debug)]
pub struct Busy {
    client: ClientId,
    command: BulkCommand,
    source: Source,
    fault: Option<Fault>,
    /// The slot's count when the command came, which tells whether its card is still there.
    departures: Option<u64>,
    ready_at: Option<Instant>,
    extend_at: Option<Instant>,
}

impl Busy {
    pub fn next_step(&self) -> Option<Instant> {
        self.ready_at.into_iter().chain(self.extend_at).min()
    }

    pub fn next_reply(&self) -> Option<Instant> {
        self.ready_at
    }

    pub fn survives_a_start(&self) -> bool {
        self.fault == Some(Fault::Late)
    }
}

impl Coupler {
    pub(super) fn run_bulk(&mut self, now: Instant, client: ClientId, command: BulkCommand) {
        let is_apdu = command.op == Op::XfrBlock;
        self.stats.apdus += u64::from(is_apdu);
        self.stats.checks += u64::from(command.op == Op::GetSlotStatus);
        self.stats.power_ons += u64::from(command.op == Op::IccPowerOn);
        self.stats.power_offs += u64::from(command.op == Op::IccPowerOff);
        if let Some((_, reply)) = self
            .held
            .take_if(|(fault, _)| is_apdu || *fault != Fault::Stale)
        {
            self.send_raw(client, reply);
        }

        let slot = command.tag.slot;
        let fault = match command.op {
            Op::XfrBlock => self.faults.next(slot),
            Op::IccPowerOn => self.power_on_faults.next(slot),
            _ => None,
        };
        if let Some(status) = fault.and_then(Fault::fatal_status) {
            return self.report(client, status);
        }
        match fault {
            Some(Fault::CutBefore) => return self.close(client),
            Some(Fault::Nak) => return self.send_raw(client, Bytes::from_static(&[NAK])),
            _ => {}
        }
        let departures = self.slots.departures(slot);
        self.stats.last_beep_ms = self.stats().last_beep_ms;
        let (source, delay) = match self.slots.execute(&command, self.quirks.power_on_error()) {
            Work::Done(reply, delay) => (Source::Ready(reply), delay),
            Work::External(answer) => (Source::External(answer), EXTERNAL_POLL),
        };
        let delay = delay.max(match command.op {
            Op::IccPowerOn => self.delays.power_on,
            Op::XfrBlock => self.delays.apdu,
            Op::Escape => self.delays.escape,
            Op::IccPowerOff | Op::GetSlotStatus => Duration::ZERO,
        });
        self.slots.follow_panel(now);
        let mut busy = Busy {
            client,
            command,
            source,
            fault,
            departures,
            ready_at: Some(now + delay),
            // A multiplier stretches only the waits that follow it.
            extend_at: match self.has(Quirk::MultipliedExtensions) {
                true => Some(now + Duration::from_secs(1)),
                false => self.next_extension(now),
            },
        };
        if is_apdu && self.has(Quirk::SlowReplies) {
            (busy.ready_at, busy.extend_at) = (Some(now + delay.max(SLOW_REPLY)), None);
        }
        match fault {
            Some(Fault::Restart) => return self.restart(true),
            Some(Fault::Late) => (busy.ready_at, busy.extend_at) = (Some(now + LATE), None),
            Some(Fault::Endless) => busy.ready_at = None,
            _ => _ = self.tear(now, slot, fault),
        }
        self.busy = Some(busy);
        self.work(now);
    }

    /// Takes the card away if the fault calls for that, and returns whether it did.
    pub(super) fn tear(&mut self, now: Instant, slot: u8, fault: Option<Fault>) -> bool {
        match fault {
            Some(Fault::Remove) => self.remove(now, slot),
            Some(Fault::Swap) => drop(self.insert_new(now, slot)),
            _ => return false,
        }
        true
    }

    /// Replies, or asks for more time, if either is due.
    pub(super) fn work(&mut self, now: Instant) {
        let Some(mut busy) = self.busy.take() else {
            return;
        };
        if busy.ready_at.is_some_and(|at| at <= now) {
            match self.result(&busy) {
                Some(reply) => return self.finish(&busy, reply),
                None => busy.ready_at = Some(now + EXTERNAL_POLL),
            }
        }
        if busy.extend_at.is_some_and(|at| at <= now) {
            busy.extend_at = self.next_extension(now);
            if self.is_ufr {
                self.send_raw(busy.client, super::ufr::keep_alive());
            } else {
                let extension = self.quirks.time_extension(&busy.command);
                let extension = self.sealing.seal_extension(extension);
                self.send(busy.client, &extension);
            }
        }
        self.busy = Some(busy);
    }

    fn next_extension(&self, now: Instant) -> Option<Instant> {
        let is_slow = self.has(Quirk::SlowExtensions) || self.has(Quirk::MultipliedExtensions);
        let period = Duration::from_secs(if is_slow { 2 } else { 1 });
        (!self.has(Quirk::NoExtensions)).then_some(now + period)
    }

    fn result(&mut self, busy: &Busy) -> Option<BulkReply> {
        let (command, slot) = (&busy.command, busy.command.tag.slot);
        let card = self.slots.status(slot);
        let mute = Some(command.failed(card, SlotError::ICC_MUTE));
        let needs_card = command.op == Op::XfrBlock || matches!(busy.source, Source::External(_));
        let card_left = needs_card && self.slots.departures(slot) != busy.departures;
        let reply = match &busy.source {
            _ if card_left || busy.fault == Some(Fault::Mute) => return mute,
            Source::Ready(reply) => reply.clone(),
            Source::External(answer) => match answer.try_recv() {
                Ok(data) => {
                    if command.op == Op::IccPowerOn {
                        self.slots.correct_atr(slot, &data);
                    }
                    command.done(card, data.into())
                }
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => return mute,
            },
        };
        if !self.is_ufr && reply.data.len() > self.identity().capabilities.max_reply() {
            return Some(command.failed(card, SlotError::XFR_OVERRUN));
        }
        Some(reply)
    }

    fn encode(&mut self, busy: &Busy, reply: BulkReply) -> Bytes {
        if self.is_ufr {
            return self.ufr_reply(busy.command.op, &reply, busy.fault);
        }
        let reply = fault::mistag(self.quirks.reply(busy.command.op, reply), busy.fault);
        let blocks = self
            .sealing
            .seal(reply, busy.command.time_extension(), busy.fault);
        let frames = blocks
            .into_iter()
            .map(|block| fault::encode(self.framing, block, busy.fault));
        frames
            .reduce(|mut all, next| {
                all.unsplit(next);
                all
            })
            .unwrap_or_default()
            .freeze()
    }

    fn finish(&mut self, busy: &Busy, reply: BulkReply) {
        let bytes = self.encode(busy, reply);
        if let Some(fault @ (Fault::Stale | Fault::DoubleLate)) = busy.fault {
            self.held = Some((fault, bytes.clone()));
        }
        if busy.fault != Some(Fault::Stale) {
            self.send_raw(busy.client, bytes);
        }
        if matches!(busy.fault, Some(Fault::CutDuring | Fault::CutAfter)) {
            self.close(busy.client);
        }
        match self.slots.firmware.sequel.take() {
            Some(Sequel::Baud(baud)) => self.outputs.push_back(Output::Baud(Some(baud))),
            Some(Sequel::Restart) => self.restart(true),
            None => {}
        }
    }
}
