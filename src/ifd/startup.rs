//! How long pcscd's start may wait for couplers.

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

#[cfg(test)]
mod tests {
    use super::*;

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
