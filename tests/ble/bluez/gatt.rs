//! org.bluez.GattCharacteristic1, and the ATT requests behind it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use zbus::{Message, OwnedVariant};

use super::Device;
use super::wire::*;

const MAX_VALUE_LEN: usize = 512;

enum Work {
    /// What has been read so far.
    Read(Vec<u8>),
    /// The value, and how many requests remain before it takes effect.
    Write(Vec<u8>, usize),
    Subscribe,
}

struct Request {
    call: Message,
    uuid: String,
    work: Work,
}

/// The link carries one request at a time.
pub struct Att {
    pub mtu: usize,
    pub round_trip: Duration,
    /// While set, nothing crosses the link, yet it stays up.
    pub stalled: bool,
    /// Whether the coupler has forgotten its side of the bond.
    pub keys_lost: bool,
    /// Makes the next write take effect and yet be reported as failed.
    pub spoil_write: bool,
    /// Requests that have crossed the link.
    pub exchanges: u32,
    /// The length of each value that `WriteValue` was given.
    pub writes: Vec<usize>,
    requests: VecDeque<Request>,
    answered_at: Option<Instant>,
    subscribed: HashSet<String>,
}

impl Default for Att {
    fn default() -> Self {
        Self {
            mtu: 23,
            round_trip: Duration::ZERO,
            stalled: false,
            keys_lost: false,
            spoil_write: false,
            exchanges: 0,
            writes: Vec::new(),
            requests: VecDeque::new(),
            answered_at: None,
            subscribed: HashSet::new(),
        }
    }
}

impl Att {
    pub(super) fn abort(&mut self, out: &mut Outbox) {
        self.subscribed.clear();
        for request in self.requests.drain(..) {
            out.fail(
                &request.call,
                "Failed",
                "Operation failed with ATT error: 0x0e",
            );
        }
    }
}

impl Device {
    pub(super) fn on_gatt_call(&mut self, call: &Message, out: &mut Outbox) {
        let mut uuids = self.peripheral.uuids().into_iter();
        let Some(uuid) = uuids.find(|uuid| self.path_to(uuid) == path_of(call)) else {
            return out.unknown(call);
        };
        match self.work_for(call, &uuid) {
            Ok(work) => {
                let call = call.clone();
                self.att.requests.push_back(Request { call, uuid, work });
            }
            Err((name, reason)) => out.fail(call, name, reason),
        }
    }

    fn work_for(
        &mut self,
        call: &Message,
        uuid: &str,
    ) -> Result<Work, (&'static str, &'static str)> {
        type Options = HashMap<String, OwnedVariant>;
        let invalid = |_| ("InvalidArguments", "Invalid arguments in method call");
        if !self.is_connected() {
            return Err(("Failed", "Not connected"));
        }
        if self.peripheral.needs_encryption() && (!self.paired || self.att.keys_lost) {
            self.pairings_begun += u32::from(!self.paired);
            return Err(("NotPermitted", "Not paired"));
        }
        match method_of(call).as_str() {
            "ReadValue" => {
                call.body().deserialize::<Options>().map_err(invalid)?;
                Ok(Work::Read(Vec::new()))
            }
            "WriteValue" => {
                let (value, options): (Vec<u8>, Options) =
                    call.body().deserialize().map_err(invalid)?;
                self.att.writes.push(value.len());
                if options
                    .get("type")
                    .is_some_and(|it| it.downcast_ref() == Ok("command"))
                {
                    return Err(("NotSupported", "Operation is not supported"));
                }
                if self.att.requests.iter().any(|other| other.uuid == uuid) {
                    return Err(("InProgress", "In Progress"));
                }
                if value.len() > MAX_VALUE_LEN {
                    return Err(("InvalidArguments", "Invalid Length"));
                }
                let long = value.len() > self.att.mtu - 3;
                let prepares = usize::from(long) * value.len().div_ceil(self.att.mtu - 5);
                Ok(Work::Write(value, prepares))
            }
            "StartNotify" if self.peripheral.indicates(uuid) => Ok(Work::Subscribe),
            _ => Err(("NotSupported", "Operation is not supported")),
        }
    }

    pub(super) fn step_gatt(&mut self, now: Instant, out: &mut Outbox) {
        while !self.att.stalled {
            for (uuid, value) in self.peripheral.indications(now, self.att.mtu - 3) {
                if self.att.subscribed.contains(uuid) {
                    out.value(&self.path_to(uuid), &value);
                }
            }
            let ready = self
                .att
                .answered_at
                .is_none_or(|at| at + self.att.round_trip <= now);
            let Some(mut request) = self.att.requests.pop_front_if(|_| ready) else {
                return;
            };
            self.att.answered_at = Some(now);
            self.att.exchanges += 1;
            if !self.exchange(&mut request, out) {
                self.att.requests.push_front(request);
            }
        }
    }

    /// One request and its response. Returns whether that finished the call.
    fn exchange(&mut self, request: &mut Request, out: &mut Outbox) -> bool {
        let Request { call, uuid, work } = request;
        match work {
            Work::Read(value) => {
                let room = self.att.mtu - 1;
                let Some(part) = self.peripheral.read(uuid, value.len(), room) else {
                    out.fail(call, "NotPermitted", "Read not permitted");
                    return true;
                };
                value.extend(&part);
                if part.len() == room && value.len() < MAX_VALUE_LEN {
                    return false;
                }
                value.truncate(MAX_VALUE_LEN);
                // A read is also signalled, just as an indication is.
                out.value(&path_of(call), value);
                out.reply(call, value);
            }
            Work::Write(_, prepares @ 1..) => {
                *prepares -= 1;
                return false;
            }
            Work::Write(value, _) => match self.peripheral.write(uuid, value) {
                false => out.fail(call, "NotPermitted", "Write not permitted"),
                true if std::mem::take(&mut self.att.spoil_write) => {
                    out.fail(call, "Failed", "Operation failed with ATT error: 0x0e");
                }
                true => out.reply(call, &()),
            },
            Work::Subscribe => {
                self.att.subscribed.insert(uuid.clone());
                out.reply(call, &());
            }
        }
        true
    }
}
