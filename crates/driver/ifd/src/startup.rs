//! Limits how long pcscd's start waits for couplers and their cards.
//!
//! pcscd opens its readers in turn, and serves no one meanwhile. Yet it asks for a reader's slot
//! count just once, so a coupler that is there is worth a short wait. The budgets here are shared
//! by all readers, so that many dead couplers cannot add up to a long delay.

use std::time::Duration;

/// Each coupler gets a short grace period to show life. A wait beyond that is taken from an
/// allowance that all couplers share.
#[derive(Debug)]
pub struct StartupBudget {
    /// What is left for the grace periods of silent couplers. Once it is spent, they are brief.
    for_grace: Duration,
    /// The allowance for couplers that have not answered yet.
    for_silent: Duration,
    /// The allowance for couplers that answer, but whose links are not up yet.
    for_answering: Duration,
}

impl StartupBudget {
    const GRACE: Duration = Duration::from_millis(60);
    const BRIEF_GRACE: Duration = Duration::from_millis(4);
    pub const FULL: Self = Self {
        for_grace: Duration::from_secs(1),
        for_silent: Duration::from_millis(500),
        for_answering: Duration::from_millis(1500),
    };

    /// Calls `wait` with its limit, and charges the time that it returns.
    pub fn spend(&mut self, answering: bool, wait: impl FnOnce(Duration) -> Duration) {
        let grace = if answering {
            Self::GRACE
        } else {
            self.for_grace.clamp(Self::BRIEF_GRACE, Self::GRACE)
        };
        let allowance = if answering {
            &mut self.for_answering
        } else {
            &mut self.for_silent
        };
        let took = wait(grace + *allowance);
        let beyond_grace = took.saturating_sub(grace);
        *allowance = allowance.saturating_sub(beyond_grace);
        if !answering && took >= grace {
            self.for_grace = self.for_grace.saturating_sub(grace);
        }
    }
}

/// The cards that are there at pcscd's start share an allowance for their power-ons.
/// One that is not ready in time is shown later, as an insertion.
#[derive(Debug)]
pub struct CardBudget(Duration);

impl CardBudget {
    /// One card gets less than the allowance, so that a bad one leaves enough for the good ones.
    const PER_CARD: Duration = Duration::from_millis(600);
    pub const FULL: Self = Self(Duration::from_millis(900));

    pub fn limit(&self) -> Duration {
        self.0.min(Self::PER_CARD)
    }

    pub fn spend(&mut self, time: Duration) {
        self.0 = self.0.saturating_sub(time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_cards_delay_the_start_by_under_a_second_however_many_there_are() {
        let mut budget = CardBudget::FULL;
        let mut waits = Vec::new();
        for _ in 0..255 {
            let limit = budget.limit();
            waits.push(limit);
            budget.spend(limit);
        }
        assert_eq!(waits[..3], [600, 300, 0].map(Duration::from_millis));
        assert_eq!(waits.iter().sum::<Duration>(), Duration::from_millis(900));
    }

    #[test]
    fn silent_couplers_delay_the_start_by_under_3_s_however_many_there_are() {
        let mut budget = StartupBudget::FULL;
        let mut waits = Vec::new();
        for _ in 0..255 {
            budget.spend(false, |limit| {
                waits.push(limit);
                limit
            });
        }
        assert_eq!(waits[15], StartupBudget::GRACE);
        assert!(waits.iter().sum::<Duration>() < Duration::from_secs(3));
    }
}
