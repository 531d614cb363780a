//! The event thread's wait in the driver, during which one `Phase` gives way to the next.
//!
//! Each time the wait returns, pcscd asks whether a card is present, acts on the answer,
//! and waits again. While it waits, `ifd/slot.rs` repeats three steps: `begin_inspection`,
//! `note_thread_state` for each thread that this names, and `wait`, which says what to do.

use std::time::{Duration, Instant};

use super::caller::{Now, ThreadId, ThreadState, Visibility};
use super::pending_writes::{Before, Repair};
use super::shown_card::ShownCard;
use super::state::{Phase, Presence, Readiness};
use super::suspects::{Census, Suspects};

/// After a direct swap the slot stays empty this long, so that applications
/// that ignore pcscd's event counter see the first card leave.
const SWAP_GAP: Duration = Duration::from_millis(25);
/// How often a client thread is inspected while an arrival or a removal waits for it.
const URGENT_INSPECTIONS: Duration = Duration::from_micros(200);
/// How often it is inspected while nothing waits for it.
const IDLE_INSPECTIONS: Duration = Duration::from_millis(50);
/// The first return ends an unused card's grace period in pcscd, and the second makes
/// pcscd power it down. That brings its two records of the power into agreement.
const RETURNS_TO_POWER_DOWN: u8 = 2;

/// What the event thread is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// It returns to pcscd.
    Return,
    /// It sleeps until it is woken, or at most until this moment.
    Sleep(Option<Instant>),
    /// It takes a census of the client threads, and passes that to `set_census`.
    TakeCensus,
}

/// The phase after one step, and what the event thread is to do. With `None`, another
/// step follows at once.
type Step<Card, Atr> = (Phase<Card, Atr>, Option<Wait>);

impl<Card: Copy + Eq, Atr: Clone> Presence<Card, Atr> {
    /// Notes that pcscd will wait for events, and not poll. Returns whether that is news.
    pub fn expect_event_thread(&mut self) -> bool {
        let Phase::Polled(shown) = &mut self.phase else {
            return false;
        };
        let Some(shown) = shown.take() else {
            self.phase = Phase::Empty {
                not_before: None,
                suspects: Some(Suspects::NONE),
            };
            return true;
        };
        if let Some((card, readiness)) = &mut self.actual
            && *card == shown.card
        {
            *readiness = Readiness::Shown;
        }
        self.phase = Phase::Present(shown);
        true
    }

    pub fn has_event_thread(&self) -> bool {
        !self.phase.is_polled()
    }

    /// Notes that pcscd closes the slot. Returns the card in it, which may still be powered.
    pub fn close(&mut self) -> Option<Card> {
        self.phase = Phase::Polled(None);
        self.interrupt();
        self.actual_card()
    }

    /// Ends the current wait, or the next one if none is under way.
    pub fn interrupt(&mut self) {
        // pcscd interrupts the wait when the last client has left, and it has then begun the
        // card's grace period anew. So a repair that is under way must start over.
        let is_repairing = self
            .phase
            .shown()
            .is_some_and(|shown| shown.power_records_may_differ);
        let returns = if is_repairing {
            RETURNS_TO_POWER_DOWN
        } else {
            1
        };
        self.forced_returns = self.forced_returns.max(returns);
    }

    /// Returns whether the event thread must be woken. Ask this after each of pcscd's calls.
    pub fn needs_event_thread(&self) -> bool {
        self.forced_returns > 0 || !self.writes.is_settled()
    }

    /// Returns the client threads that the event thread is to inspect in /proc.
    pub fn begin_inspection(&mut self) -> Vec<ThreadId> {
        self.writes.begin_inspection()
    }

    pub fn note_thread_state(&mut self, thread: ThreadId, state: ThreadState, now: Now) {
        self.writes.note_thread_state(thread, state, now);
    }

    /// Takes the result of `Wait::TakeCensus`, which is `None` if the census has failed.
    pub fn set_census(&mut self, census: Option<Census>, now: Now) {
        if let Some(suspects) = self.phase.suspects() {
            suspects.retry(census, now);
        } else if let Phase::Empty { suspects, .. } = &mut self.phase {
            *suspects = Some(Suspects::new(census, now));
        }
    }

    /// Returns when a failed census is due again. Without /proc none can succeed.
    fn census_retry(&mut self, visibility: Visibility) -> Option<Instant> {
        let retry_at = self.phase.suspects()?.retry_at();
        retry_at.filter(|_| visibility != Visibility::NoProc)
    }

    /// Notes that the wait returns because pcscd's timeout has passed.
    pub fn time_out(&mut self) {
        self.phase = match self.take_phase() {
            Phase::Present(shown) => Phase::TimedOut(shown),
            other => other,
        };
    }

    /// Moves the phase out. The caller must put one back.
    fn take_phase(&mut self) -> Phase<Card, Atr> {
        std::mem::replace(&mut self.phase, Phase::Leaving)
    }

    /// Moves on as far as can be, and says what the event thread is to do. The wait returns
    /// only for a reason, since each return lets pcscd power an idle card down.
    pub fn wait(&mut self, visibility: Visibility, now: Now) -> Wait {
        self.writes.expire_unobservable(visibility, now);
        let retry_at = self.census_retry(visibility);
        if retry_at.is_some_and(|at| at <= now.real) {
            return Wait::TakeCensus;
        }
        match self.advance(visibility, now) {
            Wait::TakeCensus => Wait::TakeCensus,
            Wait::Sleep(mut until) if self.forced_returns == 0 => {
                if until.is_none() && !self.writes.is_settled() {
                    until = Some(now.real + IDLE_INSPECTIONS);
                }
                let earliest = until.into_iter().chain(retry_at).min();
                Wait::Sleep(earliest)
            }
            Wait::Sleep(_) | Wait::Return => {
                self.forced_returns = self.forced_returns.saturating_sub(1);
                Wait::Return
            }
        }
    }

    /// Takes steps until one needs something of the event thread.
    fn advance(&mut self, visibility: Visibility, now: Now) -> Wait {
        loop {
            let phase = self.take_phase();
            let (next, wait) = self.step(phase, visibility, now);
            self.phase = next;
            if let Some(wait) = wait {
                return wait;
            }
        }
    }

    fn step(
        &mut self,
        phase: Phase<Card, Atr>,
        visibility: Visibility,
        now: Now,
    ) -> Step<Card, Atr> {
        let actual = self.actual_card();
        let inspect_again = Some(Wait::Sleep(Some(now.real + URGENT_INSPECTIONS)));
        match phase {
            Phase::Polled(_) => (phase, Some(Wait::Sleep(None))),
            Phase::Empty {
                not_before,
                suspects,
            } => self.step_while_empty(not_before, suspects, visibility, now),
            Phase::Chosen(shown) => {
                if Some(shown.card) == actual && self.writes.awaits(Before::Arrival, now) {
                    return (Phase::Chosen(shown), inspect_again);
                }
                self.writes.on_arrival(now);
                (Phase::Arriving(shown), Some(Wait::Return))
            }
            // The event thread is back in its wait, so pcscd has acted on the last return.
            Phase::Arriving(shown) | Phase::TimedOut(shown) => (Phase::Present(shown), None),
            Phase::Present(shown) if Some(shown.card) != actual => (Phase::Leaving, None),
            Phase::Present(mut shown) => match self.writes.take_repair() {
                Repair::Nothing => (Phase::Present(shown), Some(Wait::Sleep(None))),
                Repair::Power => {
                    shown.power_records_may_differ = true;
                    self.forced_returns = RETURNS_TO_POWER_DOWN;
                    (Phase::Present(shown), None)
                }
                Repair::State => (Phase::Leaving, None),
            },
            Phase::Leaving if self.writes.awaits(Before::Removal, now) => (phase, inspect_again),
            Phase::Leaving => {
                self.writes.on_removal();
                let gap = actual.map_or(Duration::ZERO, |_| SWAP_GAP);
                (Phase::Emptying { gap }, Some(Wait::Return))
            }
            // The event thread is back here too, so the old handles are invalid.
            Phase::Emptying { gap } => {
                let empty = Phase::Empty {
                    not_before: Some(now.real + gap),
                    suspects: None,
                };
                (empty, None)
            }
        }
    }

    /// Chooses the next card once it is powered, the gap is over and the census has been tried.
    fn step_while_empty(
        &mut self,
        not_before: Option<Instant>,
        suspects: Option<Suspects>,
        visibility: Visibility,
        now: Now,
    ) -> Step<Card, Atr> {
        // The next arrival rewrites all that a repair would.
        self.writes.take_repair();
        // A card that is to be shown again starts afresh, now that no client can unpower it.
        if let Some((_, readiness @ Readiness::Shown)) = &mut self.actual {
            *readiness = Readiness::Unpowered;
        }
        let not_before = not_before.filter(|moment| now.real < *moment);
        let ready = match &self.actual {
            Some((card, Readiness::Ready(atr))) => Some((*card, atr.clone())),
            _ => None,
        };
        let is_card_due = ready.is_some() && not_before.is_none();
        // Counts of reads stay valid, so they are taken at once, while no card waits. Without
        // them the census goes by who is busy. Right after a removal every client is, so that
        // census is taken as late as can be.
        let is_census_due = visibility != Visibility::NoReadCounts || is_card_due;
        let (suspects, wait) = match (ready, suspects) {
            (Some((card, atr)), Some(suspects)) if is_card_due => {
                self.actual = Some((card, Readiness::Shown));
                return (Phase::Chosen(ShownCard::new(card, atr, suspects)), None);
            }
            (_, None) if is_census_due => (None, Wait::TakeCensus),
            (Some(_), suspects) => (suspects, Wait::Sleep(not_before)),
            (None, suspects) => (suspects, Wait::Sleep(None)),
        };
        let empty = Phase::Empty {
            not_before,
            suspects,
        };
        (empty, Some(wait))
    }
}
