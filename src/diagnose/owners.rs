//! What the driver and the daemon say of their readers, at one moment.

use std::collections::HashMap;
use std::io::{self, ErrorKind};

use crate::config::{Config, ReaderConfig};
use crate::control;
use crate::reader::Status;
use crate::reader::control_socket::Owner;

/// An owner's statuses by device. One that is not running has none.
type Answer = io::Result<HashMap<String, Status>>;

#[derive(Debug)]
pub struct Owners {
    driver: Answer,
    daemon: Answer,
}

fn ask(owner: Owner, config: &Config) -> Answer {
    match control::query_all(owner, config) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(HashMap::new()),
        answer => answer,
    }
}

impl Owners {
    /// Asks both at once, so that two that hang take no longer than one.
    pub fn ask(config: &Config) -> Self {
        std::thread::scope(|scope| {
            let daemon = scope.spawn(|| ask(Owner::Daemon, config));
            Self {
                driver: ask(Owner::Driver, config),
                daemon: daemon
                    .join()
                    .unwrap_or_else(|_| Err(ErrorKind::Other.into())),
            }
        })
    }

    /// An owner that has failed to answer is not waited for again.
    pub fn ask_again(&mut self, config: &Config) {
        if self.driver.is_ok() {
            self.driver = ask(Owner::Driver, config);
        }
        if self.daemon.is_ok() {
            self.daemon = ask(Owner::Daemon, config);
        }
    }

    pub fn all_of(&self, owner: Owner) -> Result<&HashMap<String, Status>, &io::Error> {
        match owner {
            Owner::Driver => self.driver.as_ref(),
            Owner::Daemon => self.daemon.as_ref(),
        }
    }

    /// Returns `None` if that owner is not running, or does not have the reader.
    pub fn status(
        &self,
        owner: Owner,
        reader: &ReaderConfig,
    ) -> Result<Option<&Status>, &io::Error> {
        Ok(self.all_of(owner)?.get(&reader.device.to_string()))
    }

    /// Returns the owner that has the reader's link or fails to tell, with its answer.
    pub fn of_link(&self, reader: &ReaderConfig) -> Option<(Owner, Result<&Status, &io::Error>)> {
        let link_in = |owner| {
            let answer = self.status(owner, reader).transpose()?;
            // The driver lists such a reader, but only the daemon ever opens its device.
            let is_hop = answer.is_ok_and(|status| status.via_daemon);
            (!is_hop).then_some((owner, answer))
        };
        // The other owner may still have it from an earlier configuration.
        let other = if reader.daemon {
            Owner::Driver
        } else {
            Owner::Daemon
        };
        link_in(Owner::of(reader)).or_else(|| link_in(other).filter(|(_, answer)| answer.is_ok()))
    }
}
