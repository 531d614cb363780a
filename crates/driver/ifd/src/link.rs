//! Starts a reader for a channel on the worker thread, and lets pcscd's threads wait for its end.
//!
//! The reader reconnects by itself after an outage. Only `apply` gives a channel another one.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use super::observed::Observed;
use super::premise;
use super::target::Target;
use super::worker::Worker;
use crate::config::{Config, Device, ReaderConfig};
use crate::reader::control_socket::{Address, Owner, ShownCards};
use crate::reader::managed::ManagedReader;
use crate::reader::{Reader, Status, View};

#[derive(Debug)]
pub struct ChannelLink {
    pub managed: ManagedReader,
    pub device: Device,
    /// Where the program can reach the process that has the coupler's link.
    pub owner_address: Address,
    /// Its sender is dropped when the reader's task has ended.
    ended: Mutex<mpsc::Receiver<()>>,
}

/// Logs once that a coupler has come too late for pcscd to count its slots.
struct SlotCheck {
    reader_name: String,
    /// Whether the warning may still be given. It never is if the configuration sets `slots`.
    is_due: bool,
}

impl SlotCheck {
    fn new(config: &ReaderConfig) -> Self {
        Self {
            reader_name: config.name.clone(),
            is_due: config.slots.is_none(),
        }
    }

    fn update(&mut self, view: &View, listed: Option<u8>) {
        let declared = view
            .identity
            .as_ref()
            .map(|coupler| coupler.capabilities.slots);
        if let (Some(listed), Some(declared)) = (listed, declared)
            && listed < declared
            && self.is_due
        {
            self.is_due = false;
            tracing::warn!(
                reader = self.reader_name,
                "pcscd lists {listed} of the coupler's {declared} slots, since it counts them only \
                 when it starts; set slots = {declared}"
            );
        }
    }
}

impl ChannelLink {
    /// Starts the reader, and has the control socket answer for it. `label` is the one that pcscd lists.
    pub fn start(
        worker: &Worker,
        observed: &Arc<Observed>,
        label: String,
        file: &Config,
        target: Target,
    ) -> Self {
        let config = target.config;
        let observer = observed.clone();
        let mut slot_check = SlotCheck::new(&config);
        let (reader, task) = Reader::new(
            &worker.poller,
            &config.name,
            target.settings,
            target.connector,
            move |view| {
                slot_check.update(view, observer.listed_slots.get().copied());
                observer.update(view);
            },
        );
        let managed = ManagedReader::new(Owner::Driver, file, &config, reader.clone());
        let task = managed.run(task);

        let watched = reader.clone();
        let listing = observed.clone();
        let status = move || Status {
            listed_slots: listing.listed_slots.get().copied(),
            weakness: premise::weakness(),
            ..watched.status()
        };
        let publication = worker
            .control_server
            .publish(&config, reader.clone(), status);
        let shown = observed.clone();
        publication.offer_uids(ShownCards {
            label,
            contactless: Box::new(move |slot| {
                shown.slots.get(usize::from(slot))?.shown_contactless_card()
            }),
        });

        let powering = observed.clone().power_new_cards(reader);
        let (running, ended) = mpsc::channel();
        worker.runtime.spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                () = powering => {}
            }
            drop(publication);
            drop(running);
        });
        Self {
            managed,
            owner_address: Address::of(file, &config),
            device: config.device,
            ended: Mutex::new(ended),
        }
    }

    /// Waits for the reader's task, after `Reader::close`.
    pub fn join(&self) {
        let _ = self.ended.lock().recv();
    }
}
