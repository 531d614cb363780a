//! Switches card detection back on when an application has left it off.
//!
//! Some card work switches the field off or suspends card tracking, which leaves the slot *blind*.
//! An application may die before it has undone that, so the session notes each such command.
//! Unless `escapes` is `all`, it undoes the command itself once the slot has been idle for a while.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::request::Sender;
use super::wire::Wire;
use super::{Request, Response, Settings};
use crate::proto::{
    Blinding, Effect, Escapes, Generation, in_own_class, in_usual_class, is_success,
};

/// A slot that has had no command for this long has been abandoned.
const ABANDONED_AFTER: Duration = Duration::from_secs(10);

/// One reason for which one slot sees no cards.
#[derive(Debug)]
struct Blinded {
    slot: u8,
    blinding: Blinding,
    /// What an administrator has switched off stays off until the next link.
    is_deliberate: bool,
    last_command: Instant,
}

impl Blinded {
    fn undo_at(&self, settings: &Settings) -> Option<Instant> {
        let is_left_alone = self.is_deliberate || settings.escapes == Escapes::All;
        (!is_left_alone).then(|| self.last_command + ABANDONED_AFTER)
    }
}

/// The record of blind slots. It outlives links, since a coupler may stay blind through an outage.
#[derive(Debug, Default)]
pub struct Unblinder {
    blinded: Vec<Blinded>,
    /// The escapes that are to go out next, each with its slot.
    undoing: VecDeque<(u8, &'static [u8])>,
}

impl Unblinder {
    pub fn blinded(&self) -> Vec<(u8, Blinding)> {
        let all = self.blinded.iter();
        all.map(|blinded| (blinded.slot, blinded.blinding))
            .collect()
    }

    /// Queues the escapes that undo every known blinding. An earlier owner may also have left the
    /// field off or tracking suspended. No command can ask about that, so it is undone in any case.
    pub fn on_new_link(&mut self, settings: &Settings) {
        if settings.escapes != Escapes::All && can_be_blinded(settings) {
            self.undo(0, Blinding::FieldOff);
        }
        for blinded in std::mem::take(&mut self.blinded) {
            self.undo(blinded.slot, blinded.blinding);
        }
    }

    /// Gives up on the escapes that are waiting.
    pub fn skip_undoing(&mut self) {
        self.undoing.clear();
    }

    /// Takes note of what a caller's request has done.
    pub fn on_reply(&mut self, now: Instant, wire: &Wire, request: &Request, response: &Response) {
        if !can_be_blinded(&wire.settings) {
            return;
        }
        let Some((op, command)) = request.command() else {
            return;
        };
        let command = in_usual_class(command, wire.link_info.own_class);
        let effect = Effect::of(op, &command, wire.link_info.generation);
        let slot = effect.slot.unwrap_or(request.slot());
        // A failure leaves it open what the coupler has done, so the worse is assumed.
        let answer = response.as_ref().ok();
        let has_worked = answer.map(|answer| is_success(&command, answer));
        let ended = effect.ends.filter(|_| has_worked == Some(true));
        let begun = effect.begins.filter(|_| has_worked != Some(false));
        // On a classic coupler, resuming the tracking also starts a stopped slot. This is a guess,
        // which `reader slot start` makes too.
        let is_classic = wire.link_info.generation == Some(Generation::Classic);
        let is_started = is_classic && ended == Some(Blinding::TrackingSuspended);
        let also_ended = is_started.then_some(Blinding::SlotStopped);
        // A blinding that begins again replaces its earlier entry.
        let outdated = [ended, also_ended, begun];
        self.blinded
            .retain(|blinded| blinded.slot != slot || !outdated.contains(&Some(blinded.blinding)));
        if let Some(blinding) = begun {
            self.blinded.push(Blinded {
                slot,
                blinding,
                is_deliberate: request.sender() == Sender::Administrator,
                last_command: now,
            });
        }
        for blinded in &mut self.blinded {
            if blinded.slot == slot {
                blinded.last_command = now;
            }
        }
    }

    /// When `next_escape` will have one, if no command comes first.
    pub fn next_due(&self, settings: &Settings) -> Option<Instant> {
        let all = self.blinded.iter();
        all.filter_map(|blinded| blinded.undo_at(settings)).min()
    }

    /// The escape that must go out now, and its slot.
    pub fn next_escape(&mut self, now: Instant, wire: &Wire) -> Option<(u8, Bytes)> {
        let settings = &wire.settings;
        let is_due = |blinded: &Blinded| blinded.undo_at(settings).is_some_and(|at| at <= now);
        while let Some(at) = self.blinded.iter().position(is_due) {
            let blinded = self.blinded.remove(at);
            self.undo(blinded.slot, blinded.blinding);
        }
        let (slot, escape) = self.undoing.pop_front()?;
        Some((slot, in_own_class(escape, wire.link_info.own_class)))
    }

    fn undo(&mut self, slot: u8, blinding: Blinding) {
        for escape in blinding.undoing() {
            // Tracking must be resumed last, so a repeated escape takes the later place.
            self.undoing.retain(|waiting| *waiting != (slot, *escape));
            self.undoing.push_back((slot, *escape));
        }
    }
}

/// A uFR has none of these commands, and behind the daemon's socket the daemon does this work.
fn can_be_blinded(settings: &Settings) -> bool {
    !settings.medium.runs_the_device && !settings.medium.via_daemon
}
