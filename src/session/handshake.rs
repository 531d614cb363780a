//! Session establishment (§2.5.1, §4.4.1): read the descriptors, then start.

use std::time::Instant;

use super::Fault;
use super::wire::{Answer, Wire};
use crate::proto::{
    Command, DescriptorId, Identity, LinkStatus, Message, RunState, SetConfiguration, StartFlag,
};

/// Which form of the start flag to try first. It outlives connections.
#[derive(Clone, Copy, Debug)]
pub struct StartForm {
    flag: StartFlag,
    proven: bool,
}

impl Default for StartForm {
    fn default() -> Self {
        Self {
            flag: StartFlag::ValueL,
            proven: false,
        }
    }
}

#[derive(Debug)]
pub struct Handshake {
    pub identity: Identity,
    descriptors_read: usize,
    starts_refused: u8,
}

impl Handshake {
    pub fn begin(now: Instant, wire: &mut Wire) -> Self {
        wire.reset();
        wire.send(now, Command::GetDescriptor(Identity::DESCRIPTORS[0]));
        Self {
            identity: Identity::default(),
            descriptors_read: 0,
            starts_refused: 0,
        }
    }

    pub fn has_all_descriptors(&self) -> bool {
        self.descriptors_read == Identity::DESCRIPTORS.len()
    }

    /// Whether anything that is surely a coupler has answered.
    pub fn has_heard(&self) -> bool {
        self.descriptors_read > 0
    }

    /// Takes the answer to a GET DESCRIPTOR and asks for the next one, if any.
    fn on_descriptor(
        &mut self,
        now: Instant,
        wire: &mut Wire,
        id: DescriptorId,
        reply: &Message,
    ) -> Result<(), Fault> {
        match reply {
            Message::Descriptor(_, data) => self.identity.learn(id, data)?,
            // Not fatal (§6.2.c): as good as an empty descriptor.
            Message::Status(LinkStatus::UNSUPPORTED) => self.identity.learn(id, &[])?,
            Message::Status(status) => return Err(Fault::Status(*status)),
            _ => return Err(Fault::Mismatch),
        }
        self.descriptors_read += 1;
        if let Some(next) = Identity::DESCRIPTORS.get(self.descriptors_read) {
            wire.send(now, Command::GetDescriptor(*next));
        }
        Ok(())
    }

    /// Takes any answer and sends the next command. True once the coupler runs,
    /// or is known if that is all that was asked.
    pub fn on_answer(
        &mut self,
        now: Instant,
        wire: &mut Wire,
        form: &mut StartForm,
        answer: &Answer,
    ) -> Result<bool, Fault> {
        match (&answer.command, &answer.reply) {
            (Command::GetDescriptor(id), reply) => {
                self.on_descriptor(now, wire, *id, reply)?;
                if !self.has_all_descriptors() {
                    return Ok(false);
                }
                self.check_serial_number(wire)?;
                if wire.settings.identify_only {
                    return Ok(true);
                }
            }
            (
                _,
                Message::Configuration {
                    state: RunState::Running,
                    ..
                },
            ) => {
                form.proven = true;
                return Ok(true);
            }
            _ => {
                self.starts_refused += 1;
                *form = StartForm {
                    flag: form.flag.other(),
                    proven: false,
                };
                if self.starts_refused == 2 {
                    return Err(Fault::WillNotStart);
                }
            }
        }
        let start = SetConfiguration::start(form.flag, wire.settings.start_option());
        wire.send(now, Command::SetConfiguration(start));
        Ok(false)
    }

    /// A coupler may also refuse a start by silence (§2.6.1) or by hanging up (§4.5.1).
    pub fn on_fault(&self, form: &mut StartForm) {
        if self.has_all_descriptors() && self.starts_refused == 0 {
            if !form.proven {
                form.flag = form.flag.other();
            }
            form.proven = false;
        }
    }

    fn check_serial_number(&mut self, wire: &Wire) -> Result<(), Fault> {
        match &wire.settings.serial_number {
            Some(wanted) if !wanted.eq_ignore_ascii_case(&self.identity.serial_number) => {
                // No start was tried, so the fault says nothing about the flag.
                self.descriptors_read -= 1;
                Err(Fault::WrongCoupler {
                    found: self.identity.serial_number.clone(),
                    wanted: wanted.clone(),
                })
            }
            _ => Ok(()),
        }
    }
}
