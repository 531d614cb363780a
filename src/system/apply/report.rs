//! Tells the user of a plan, in the same words whether it is carried out or only foretold.

use super::action::Action;
use crate::system::Host;
use crate::system::change::Change;

#[derive(Debug, Default)]
pub struct Report {
    is_dry: bool,
    /// What was done, or in a dry run what would be.
    pub changes: Vec<Change>,
    /// What is not in force after that.
    pub waiting: Vec<Change>,
    /// The first failure. The steps that did not depend on it were taken all the same.
    pub failure: Option<anyhow::Error>,
}

/// Prints a plan, and does none of it.
pub fn foretell(host: &Host, plan: &[Action]) -> Report {
    let mut report = Report {
        is_dry: true,
        ..Report::default()
    };
    for action in plan {
        report.tell(host, action);
    }
    report
}

impl Report {
    /// The report of a run that failed before it had a plan.
    pub fn of_failure(error: anyhow::Error) -> Self {
        Self {
            failure: Some(error),
            ..Self::default()
        }
    }

    /// Prints and records one action that has succeeded, or would.
    pub(super) fn tell(&mut self, host: &Host, action: &Action) {
        match action {
            Action::Warn(warning) => host.warn(warning),
            Action::Refuse(obstacle) => self.fail(host, obstacle.clone().into()),
            Action::Verify {
                expected,
                waiting,
                silence,
            } => {
                for change in expected {
                    self.add(host, change.clone());
                }
                for change in waiting {
                    host.warn(format_args!("still waiting: {}", change.as_waiting()));
                    self.waiting.push(change.clone());
                }
                if let Some(obstacle) = silence {
                    self.fail(host, obstacle.clone().into());
                }
            }
            other => {
                if let Some(change) = other.change() {
                    self.add(host, change);
                }
            }
        }
    }

    fn add(&mut self, host: &Host, change: Change) {
        if self.is_dry {
            host.done(change.as_planned());
        } else {
            host.done(change.as_done());
        }
        self.changes.push(change);
    }

    /// The first failure becomes the command's error, and later ones are warned of.
    pub(super) fn fail(&mut self, host: &Host, error: anyhow::Error) {
        match &self.failure {
            None => self.failure = Some(error),
            Some(_) => host.warn(format_args!("{error:#}")),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.waiting.is_empty() && self.failure.is_none()
    }
}
