//! The event thread's wait, where one phase gives way to the next.

use std::time::{Duration, Instant};

use super::caller::{Now, Seen, Sight, ThreadId};
use super::state::{Phase, Presence, Readiness};
use super::stay::Stay;
use super::stores::{Before, Repair};
use super::suspects::{Census, Suspects};

/// After a direct swap the slot stays empty this long, so that applications
/// that ignore pcscd's event counter see the first card leave.
const SWAP_GAP: Duration = Duration::from_millis(25);
/// How often a thread is looked at while a card waits for it, and while none does.
const URGENT_LOOKS: Duration = Duration::from_micros(200);
const IDLE_LOOKS: Duration = Duration::from_millis(50);
/// So many returns make pcscd power an unused card down, which sets its records straight.
const ROUNDS_TO_POWER_DOWN: u8 = 2;

/// What the event thread is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Return,
    Sleep(Option<Instant>),
    /// Pass one to `set_census`.
    TakeCensus,
}

impl<Card: Copy + Eq, Atr: Clone> Presence<Card, Atr> {
    /// The host will have an event thread. Returns whether that is news.
    pub fn push_events(&mut self) -> bool {
        let Phase::Polled(shown) = &mut self.phase else {
            return false;
        };
        self.phase = match shown.take() {
            Some(stay) => {
                if let Some((_, readiness)) = self.actual.as_mut().filter(|it| it.0 == stay.card) {
                    *readiness = Readiness::Shown;
                }
                Phase::Present(stay)
            }
            None => Phase::Empty(None, Some(Suspects::NONE)),
        };
        true
    }

    pub fn has_event_thread(&self) -> bool {
        !self.phase.is_polled()
    }

    /// The event thread has ended. Returns the card, if the driver may have powered it.
    pub fn close(&mut self) -> Option<Card> {
        self.phase = Phase::Polled(None);
        self.interrupt();
        self.actual_card()
    }

    /// Ends the current wait, or the next one if none is under way.
    pub fn interrupt(&mut self) {
        // pcscd has just begun the card's grace period anew.
        let is_muddled = self.phase.stay().is_some_and(|stay| stay.is_muddled);
        self.returns = self
            .returns
            .max(if is_muddled { ROUNDS_TO_POWER_DOWN } else { 1 });
    }

    pub fn needs_event_thread(&self) -> bool {
        self.returns > 0 || !self.stores.is_settled()
    }

    /// The threads that the event thread is to look at.
    pub fn begin_look(&mut self) -> Vec<ThreadId> {
        self.stores.begin_look()
    }

    pub fn seen(&mut self, thread: ThreadId, seen: Seen, now: Now) {
        self.stores.seen(thread, seen, now);
    }

    /// `None` if none could be taken.
    pub fn set_census(&mut self, census: Option<Census>, now: Now) {
        if let Some(suspects) = self.phase.suspects() {
            suspects.retry(census, now);
        } else if let Phase::Empty(_, suspects) = &mut self.phase {
            *suspects = Some(Suspects::new(census, now));
        }
    }

    /// When a failed census is due again. Without /proc none can succeed.
    fn census_retry(&mut self, sight: Sight) -> Option<Instant> {
        let retry_at = self.phase.suspects()?.retry_at();
        retry_at.filter(|_| sight != Sight::Blind)
    }

    /// The wait ends because its time is up.
    pub fn time_out(&mut self) {
        self.phase = match std::mem::replace(&mut self.phase, Phase::Leaving) {
            Phase::Present(stay) => Phase::Resting(stay),
            other => other,
        };
    }

    /// Returns only for a reason, since each return lets pcscd power an idle card down.
    pub fn wait(&mut self, sight: Sight, now: Now) -> Wait {
        self.stores.forget_unwatchable(sight, now);
        let retry_at = self.census_retry(sight);
        if retry_at.is_some_and(|at| at <= now.real) {
            return Wait::TakeCensus;
        }
        let wait = loop {
            let phase = std::mem::replace(&mut self.phase, Phase::Leaving);
            let (phase, wait) = self.step(phase, sight, now);
            self.phase = phase;
            if let Some(wait) = wait {
                break wait;
            }
        };
        let wait = match wait {
            Wait::TakeCensus => wait,
            Wait::Sleep(None) if self.returns == 0 && !self.stores.is_settled() => {
                Wait::Sleep(Some(now.real + IDLE_LOOKS))
            }
            Wait::Sleep(_) if self.returns == 0 => wait,
            Wait::Sleep(_) | Wait::Return => {
                self.returns = self.returns.saturating_sub(1);
                Wait::Return
            }
        };
        match wait {
            Wait::Sleep(until) => Wait::Sleep(until.into_iter().chain(retry_at).min()),
            Wait::Return | Wait::TakeCensus => wait,
        }
    }

    /// Returns the next phase, and what to do unless there is a further step to take.
    fn step(
        &mut self,
        phase: Phase<Card, Atr>,
        sight: Sight,
        now: Now,
    ) -> (Phase<Card, Atr>, Option<Wait>) {
        let actual = self.actual_card();
        let look_again = Some(Wait::Sleep(Some(now.real + URGENT_LOOKS)));
        match phase {
            Phase::Polled(_) => (phase, Some(Wait::Sleep(None))),
            Phase::Empty(from, suspects) => self.choose(from, suspects, sight, now),
            Phase::Chosen(stay) => {
                if Some(stay.card) == actual && self.stores.awaits(Before::Arrival, now) {
                    return (Phase::Chosen(stay), look_again);
                }
                self.stores.on_arrival(now);
                (Phase::Arriving(stay), Some(Wait::Return))
            }
            Phase::Arriving(stay) | Phase::Resting(stay) => (Phase::Present(stay), None),
            Phase::Present(stay) if Some(stay.card) != actual => (Phase::Leaving, None),
            Phase::Present(mut stay) => match self.stores.take_repair() {
                Repair::Nothing => (Phase::Present(stay), Some(Wait::Sleep(None))),
                Repair::Power => {
                    (stay.is_muddled, self.returns) = (true, ROUNDS_TO_POWER_DOWN);
                    (Phase::Present(stay), None)
                }
                Repair::State => (Phase::Leaving, None),
            },
            Phase::Leaving if self.stores.awaits(Before::Removal, now) => (phase, look_again),
            Phase::Leaving => {
                self.stores.on_removal();
                let gap = actual.map_or(Duration::ZERO, |_| SWAP_GAP);
                (Phase::Emptying(gap), Some(Wait::Return))
            }
            Phase::Emptying(gap) => (Phase::Empty(Some(now.real + gap), None), None),
        }
    }

    fn choose(
        &mut self,
        from: Option<Instant>,
        suspects: Option<Suspects>,
        sight: Sight,
        now: Now,
    ) -> (Phase<Card, Atr>, Option<Wait>) {
        self.stores.take_repair();
        // A card that is to be shown again starts afresh, now that no client can unpower it.
        if let Some((_, readiness @ Readiness::Shown)) = &mut self.actual {
            *readiness = Readiness::Unpowered;
        }
        let from = from.filter(|from| now.real < *from);
        let ready = match &self.actual {
            Some((card, Readiness::Ready(atr))) => Some((*card, atr.clone())),
            _ => None,
        };
        // A count keeps, so it is taken while no card waits. But right after a
        // removal every client looks busy, so idleness is judged as late as can be.
        let needs_census = sight != Sight::NoCount || (ready.is_some() && from.is_none());
        match (ready, suspects) {
            (_, None) if needs_census => (Phase::Empty(from, None), Some(Wait::TakeCensus)),
            (Some((card, atr)), Some(suspects)) if from.is_none() => {
                self.actual = Some((card, Readiness::Shown));
                (Phase::Chosen(Stay::new(card, atr, suspects)), None)
            }
            (ready, suspects) => (
                Phase::Empty(from, suspects),
                Some(Wait::Sleep(ready.and(from))),
            ),
        }
    }
}
