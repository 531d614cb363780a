//! How long pcscd's start may wait for couplers and their cards.

use std::time::Duration;

/// pcscd opens its readers in turn and
/// serves no one meanwhile, yet it asks for the slot count just once. So each
/// coupler gets a moment to show life, and all share an allowance beyond that.
#[derive(Debug)]
pub struct StartupBudget {
    /// Once this is spent, the moments are brief.
    for_moments: Duration,
    for_silent: Duration,
    for_answering: Duration,
}

impl StartupBudget {
    const MOMENT: Duration = Duration::from_millis(60);
    const BRIEF_MOMENT: Duration = Duration::from_millis(4);
    pub const FULL: Self = Self {
        for_moments: Duration::from_secs(1),
        for_silent: Duration::from_millis(500),
        for_answering: Duration::from_millis(1500),
    };

    /// `wait` is given its limit, and returns how long it took.
    pub fn spend(&mut self, answering: bool, wait: impl FnOnce(Duration) -> Duration) {
        let (moment, allowance) = match answering {
            true => (Self::MOMENT, &mut self.for_answering),
            false => {
                let moment = self.for_moments.clamp(Self::BRIEF_MOMENT, Self::MOMENT);
                (moment, &mut self.for_silent)
            }
        };
        let took = wait(moment + *allowance);
        *allowance = allowance.saturating_sub(took.saturating_sub(moment));
        if !answering && took >= moment {
            self.for_moments = self.for_moments.saturating_sub(moment);
        }
    }
}

/// The cards that are there at pcscd's start share an allowance for their power-ons.
/// One that is not ready in time is shown later, as an insertion.
#[derive(Debug)]
pub struct CardBudget(Duration);

impl CardBudget {
    /// Less than the allowance, so that one bad card leaves enough for the good ones.
    const MOST: Duration = Duration::from_millis(600);
    pub const FULL: Self = Self(Duration::from_millis(900));

    pub fn limit(&self) -> Duration {
        self.0.min(Self::MOST)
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
        let (mut budget, mut waits) = (CardBudget::FULL, Vec::new());
        for _ in 0..255 {
            budget.spend(*waits.push_mut(budget.limit()));
        }
        assert_eq!(waits[..3], [600, 300, 0].map(Duration::from_millis));
        assert_eq!(waits.iter().sum::<Duration>(), Duration::from_millis(900));
    }

    #[test]
    fn silent_couplers_delay_the_start_by_under_3_s_however_many_there_are() {
        let (mut budget, mut waits) = (StartupBudget::FULL, Vec::new());
        for _ in 0..255 {
            budget.spend(false, |limit| *waits.push_mut(limit));
        }
        assert_eq!(waits[15], StartupBudget::MOMENT);
        assert!(waits.iter().sum::<Duration>() < Duration::from_secs(3));
    }
}
