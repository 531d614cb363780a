//! A *channel* is one reader that pcscd has opened, with all its slots.
//!
//! pcscd's list of readers is fixed while it runs, but `apply` may disable a reader or change its
//! device. So a channel outlasts its links, and shows empty slots while it has none.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::link::ChannelLink;
use super::observed::Observed;
use super::slot_state::SlotState;
use super::startup::StartupBudget;
use super::target::Target;
use super::worker::Worker;
use crate::config::{Config, Device, ReaderConfig};
use crate::proto::Identity;
use crate::reader::control_socket::{Listing, ReaderInForce};
use crate::reader::managed::disabled_settings;
use crate::session::{CardId, Request, RequestError, Response};

#[derive(Debug, Default)]
struct State {
    /// This is `None` while the reader is disabled, or between two links.
    link: Option<Arc<ChannelLink>>,
    /// Whether pcscd has closed the channel, which then gets no other link.
    is_closed: bool,
}

#[derive(Debug)]
pub struct Channel {
    /// The reader's configuration as it was when pcscd opened the channel.
    pub config: ReaderConfig,
    /// Whether its DEVICENAME names a reader of the configuration.
    pub is_configured: bool,
    state: Mutex<State>,
    observed: Arc<Observed>,
    worker: Arc<Worker>,
}

impl Channel {
    pub fn new(config: ReaderConfig, is_configured: bool, worker: Arc<Worker>) -> Self {
        Self {
            config,
            is_configured,
            state: Mutex::default(),
            observed: Arc::default(),
            worker,
        }
    }

    pub fn link(&self) -> Option<Arc<ChannelLink>> {
        self.state.lock().link.clone()
    }

    /// Starts a link for a channel that has none, unless pcscd has closed the channel.
    pub fn start_link(&self, file: &Config, target: Target) {
        let mut state = self.state.lock();
        if !state.is_closed {
            let link = ChannelLink::start(
                &self.worker,
                &self.observed,
                self.config.pcsc_name(),
                file,
                target,
            );
            state.link = Some(Arc::new(link));
        }
    }

    /// Waits for a link that is closing. The channel's slots are empty after that.
    pub fn join(&self) {
        if let Some(link) = self.link() {
            link.join();
            self.state.lock().link = None;
        }
    }

    /// Starts to close the link, and lets no other take its place. `join` waits for the end.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        if let Some(link) = self.link() {
            link.managed.reader.close();
        }
    }

    /// Waits for the coupler to begin answering, and then for its link to come up, within the budget.
    pub fn await_first_contact(&self, budget: &mut StartupBudget) {
        for answering in [false, true] {
            budget.spend(answering, |limit| {
                self.observed.await_change(answering, limit)
            });
        }
    }

    /// Wakes the task that powers new cards.
    pub fn power_new_cards(&self) {
        self.observed.has_card_to_power.notify_one();
    }

    /// Makes a request, and blocks until its response comes.
    pub fn request(&self, request: Request) -> Response {
        match (self.link(), &request) {
            (Some(link), _) => link.managed.reader.request_blocking(request),
            (None, Request::Escape { .. }) => Err(RequestError::LinkDown),
            (None, _) => Err(RequestError::CardGone),
        }
    }

    /// Queues a power-off, and does not wait for it. Later requests queue behind it.
    pub fn power_off_soon(&self, card: CardId) {
        if let Some(link) = self.link() {
            let response = link.managed.reader.request(Request::PowerOff(card));
            self.worker.runtime.spawn(response);
        }
    }

    /// Gives `wait` its limit for a card at pcscd's start, and charges the time that it takes.
    pub fn within_card_budget<T>(&self, wait: impl FnOnce(Duration) -> T) -> T {
        let began = Instant::now();
        let limit = self.worker.card_budget.lock().limit();
        let result = wait(limit);
        self.worker.card_budget.lock().spend(began.elapsed());
        result
    }

    pub fn slot_state(&self, slot: u8) -> &SlotState {
        &self.observed.slots[usize::from(slot)]
    }

    pub fn device(&self) -> Device {
        match self.link() {
            Some(link) => link.device.clone(),
            None => self.config.device.clone(),
        }
    }

    fn coupler(&self) -> Option<Arc<Identity>> {
        self.link()?.managed.reader.status().identity
    }

    /// Returns the coupler that answered last, or blanks if none has on this link.
    pub fn identity(&self) -> Arc<Identity> {
        self.coupler().unwrap_or_default()
    }

    /// Returns the number of slots, which never changes. pcscd asks once, and lists that many until it ends.
    pub fn slot_count(&self) -> u8 {
        *self.observed.listed_slots.get_or_init(|| {
            let declared = self.identity().capabilities.slots;
            let listed = self.config.slots.unwrap_or(declared);
            if listed < declared {
                tracing::info!(
                    reader = self.config.name,
                    "slots = {listed} hides some of the coupler's {declared}"
                );
            }
            listed
        })
    }

    /// Returns what runs for this reader, for `apply` to compare with the configuration.
    pub fn in_force(&self) -> ReaderInForce {
        let listing = self.observed.listed_slots.get().map(|&slots| Listing {
            label: self.config.pcsc_name(),
            slots,
            // Only removing `slots` from the file may call for a restart. A coupler that comes later may not.
            usual_slots: match (self.config.slots, self.coupler()) {
                (Some(_), Some(coupler)) => coupler.capabilities.slots,
                _ => slots,
            },
        });
        let settings = match self.link() {
            Some(link) => link.managed.in_force(),
            None => disabled_settings(),
        };
        ReaderInForce { settings, listing }
    }
}
