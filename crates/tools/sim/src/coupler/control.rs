//! The commands of the control endpoint.

use std::time::Instant;

use super::{ClientId, Coupler};
use crate::Quirk;
use crate::proto::{Command, Duplex, Framing, LinkStatus, Message, RunState, SetConfiguration};

impl Coupler {
    pub(super) fn run(&mut self, now: Instant, client: ClientId, command: Command) {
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
                    None => self.quirks.descriptor(identity, id),
                };
                self.send(client, &Message::Descriptor(id, data));
            }
            Command::SetConfiguration(set) => self.configure(client, set),
            Command::Bulk(_) | Command::Sealed(_)
                if self.owner.is_none_or(|(owner, _)| owner != client) =>
            {
                self.reject(client, LinkStatus::DENIED);
            }
            Command::Bulk(_) | Command::Sealed(_) if self.busy.is_some() => {
                self.reject(client, LinkStatus::OVERRUN)
            }
            Command::Bulk(command) if self.sealing.key.is_some() => self.guard(client, &command),
            Command::Bulk(command) => self.run_bulk(now, client, command),
            Command::Sealed(block) => {
                if let Some(command) = self.open(client, &block) {
                    self.run_bulk(now, client, command);
                }
            }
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
        let value = if self.has(Quirk::ZeroedStartValue) {
            [0, 0]
        } else {
            set.value
        };
        self.send(client, &Message::Configuration { value, state });
    }
}
