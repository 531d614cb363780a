//! One reader that pcscd has opened. It outlasts its links.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::link::Link;
use super::observed::Observed;
use super::slot_state::SlotState;
use super::startup::StartupBudget;
use super::target::Target;
use super::worker::Worker;
use crate::config::{Config, Device, ReaderConfig};
use crate::proto::Identity;
use crate::reader::duty::off_duty;
use crate::reader::monitor::{Held, Listing};
use crate::session::{CardId, Request, RequestError, Response};

#[derive(Debug, Default)]
struct State {
    /// None while the reader is disabled, or between two links.
    link: Option<Arc<Link>>,
    /// Whether pcscd has closed the channel, which then gets no other link.
    is_closed: bool,
}

#[derive(Debug)]
pub struct Channel {
    /// As it was when pcscd opened it.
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

    pub fn link(&self) -> Option<Arc<Link>> {
        self.state.lock().link.clone()
    }

    /// For a channel without one.
    pub fn start_link(&self, file: &Config, target: Target) {
        let mut state = self.state.lock();
        if !state.is_closed {
            let link = Link::start(
                &self.worker,
                &self.observed,
                self.config.pcsc_name(),
                file,
                target,
            );
            state.link = Some(Arc::new(link));
        }
    }

    /// Waits for a link that is closing. Its slots are empty after that.
    pub fn join(&self) {
        if let Some(link) = self.link() {
            link.join();
            self.state.lock().link = None;
        }
    }

    /// For good. `join` waits for it.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        if let Some(link) = self.link() {
            link.duty.reader.close();
        }
    }

    pub fn await_first_contact(&self, budget: &mut StartupBudget) {
        for answering in [false, true] {
            budget.spend(answering, |limit| {
                self.observed.await_change(answering, limit)
            });
        }
    }

    pub fn power_new_cards(&self) {
        self.observed.has_card_to_power.notify_one();
    }

    pub fn request(&self, request: Request) -> Response {
        match (self.link(), &request) {
            (Some(link), _) => link.duty.reader.request_blocking(request),
            (None, Request::Escape { .. }) => Err(RequestError::LinkDown),
            (None, _) => Err(RequestError::CardGone),
        }
    }

    /// For a thread that has no use for the result. Later requests queue behind it.
    pub fn power_off_soon(&self, card: CardId) {
        if let Some(link) = self.link() {
            let response = link.duty.reader.request(Request::PowerOff(card));
            self.worker.runtime.spawn(response);
        }
    }

    pub fn within_card_budget<T>(&self, wait: impl FnOnce(Duration) -> T) -> T {
        let (began, limit) = (Instant::now(), self.worker.card_budget.lock().limit());
        let result = wait(limit);
        self.worker.card_budget.lock().spend(began.elapsed());
        result
    }

    pub fn slot_state(&self, slot: u8) -> &SlotState {
        &self.observed.slots[usize::from(slot)]
    }

    pub fn device(&self) -> Device {
        let link = self.link();
        link.map_or_else(|| self.config.device.clone(), |it| it.device.clone())
    }

    fn coupler(&self) -> Option<Arc<Identity>> {
        self.link()?.duty.reader.status().identity
    }

    /// The coupler that answered last, or blanks if none has on this link.
    pub fn identity(&self) -> Arc<Identity> {
        self.coupler().unwrap_or_default()
    }

    /// pcscd asks once, and lists that many until it ends.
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

    pub fn held(&self) -> Held {
        let listing = self.observed.listed_slots.get().map(|&slots| Listing {
            label: self.config.pcsc_name(),
            slots,
            // Only taking the key out may call for a restart, and no coupler that comes later.
            usual_slots: match (self.config.slots, self.coupler()) {
                (Some(_), Some(coupler)) => coupler.capabilities.slots,
                _ => slots,
            },
        });
        let link = self.link();
        Held {
            settings: link.map_or_else(off_duty, |it| it.duty.in_force()),
            listing,
        }
    }
}
