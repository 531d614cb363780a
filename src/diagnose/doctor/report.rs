//! What the checks have found.

use serde::Serialize;

use crate::cause::{Cause, Trouble};
use crate::text::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    Warn,
    Fail,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    /// A link of the chain, or a reader's name.
    pub subject: String,
    pub finding: String,
    pub fix: Option<String>,
    /// In a finding that says why a reader is not ready: the word that `status` gives for that.
    pub cause: Option<Cause>,
}

/// Nothing can be reported as wrong without its fix.
#[derive(Debug, Default)]
pub struct Report(pub Vec<Finding>);

impl Report {
    pub fn ok(&mut self, subject: &str, finding: impl AsRef<str>) {
        self.add(Level::Ok, subject, finding.as_ref(), None);
    }

    pub fn warn(&mut self, subject: &str, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.add(Level::Warn, subject, finding.as_ref(), Some(fix.as_ref()));
    }

    pub fn fail(&mut self, subject: &str, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.add(Level::Fail, subject, finding.as_ref(), Some(fix.as_ref()));
    }

    /// With the trouble's own fix, if it has one.
    pub fn fail_with(&mut self, subject: &str, trouble: &Trouble, otherwise: &str) {
        let fix = trouble.fix.as_deref().unwrap_or(otherwise);
        self.fail(subject, &trouble.finding, fix);
    }

    /// Marks the failures so far as the reasons why a reader is not ready.
    pub fn blame_on(&mut self, cause: Option<Cause>) {
        for finding in self
            .0
            .iter_mut()
            .filter(|finding| finding.level == Level::Fail)
        {
            finding.cause = cause;
        }
    }

    fn add(&mut self, level: Level, subject: &str, finding: &str, fix: Option<&str>) {
        self.0.push(Finding {
            level,
            subject: printable(subject),
            finding: printable(finding),
            fix: fix.map(printable),
            cause: None,
        });
    }
}
