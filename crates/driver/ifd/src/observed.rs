//! Passes what a reader observes of its coupler on to pcscd's threads.
//!
//! The thread that runs the readers reports each change of the link or the cards here, and
//! powers each new card. pcscd's threads read the result, and sleep until it changes. This
//! state belongs to a channel, so it outlasts that channel's links.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::slot_state::SlotState;
use crate::proto::MAX_SLOTS;
use crate::reader::{LinkState, Reader, View};
use crate::session::{Request, RequestError};

#[derive(Debug, Default)]
pub struct Observed {
    pub slots: [SlotState; MAX_SLOTS],
    /// pcscd asks for the count once, and lists that many until it ends.
    pub listed_slots: OnceLock<u8>,
    /// The link's state, and whether a coupler is answering.
    link: Mutex<(LinkState, bool)>,
    link_changed: Condvar,
    /// Wakes `power_new_cards`.
    pub has_card_to_power: Notify,
}

impl Observed {
    pub fn update(&self, view: &View) {
        for (slot, card) in self.slots.iter().zip(view.cards) {
            if slot.set_card(card) {
                self.has_card_to_power.notify_one();
            }
        }
        *self.link.lock() = (view.state, view.answering);
        self.link_changed.notify_all();
    }

    /// Powers each card as it arrives, until the future is dropped. No thread of pcscd's
    /// waits for these power-ons, so a slow one cannot keep pcscd from ending.
    pub async fn power_new_cards(self: Arc<Self>, reader: Reader) {
        loop {
            self.has_card_to_power.notified().await;
            for (index, slot) in self.slots.iter().enumerate() {
                let Some(card) = slot.presence.lock().take_card_to_power() else {
                    continue;
                };
                let response = reader.request(Request::PowerOn(card));
                let observed = self.clone();
                tokio::spawn(async move {
                    match response.await {
                        Err(RequestError::CardGone | RequestError::Closed) => {}
                        atr => observed.slots[index].set_ready(card, atr.ok()),
                    }
                });
            }
        }
    }

    /// Waits at most `limit` for the link's first attempt to end, or for the coupler to
    /// start or stop answering. Returns how long it has waited.
    pub fn await_change(&self, answering: bool, limit: Duration) -> Duration {
        let start = Instant::now();
        self.link_changed.wait_while_for(
            &mut self.link.lock(),
            |link| *link == (LinkState::Connecting, answering),
            limit,
        );
        start.elapsed()
    }
}
