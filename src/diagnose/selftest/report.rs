//! What the checks have shown.

use serde::Serialize;

use crate::text::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// As the specification or the manual has it.
    Ok,
    /// Otherwise, but the driver copes.
    Differs,
    /// The driver would not work as it should with these settings.
    Fail,
    Skipped,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub verdict: Verdict,
    pub subject: &'static str,
    pub finding: String,
}

#[derive(Debug, Default)]
pub struct Report(pub Vec<Check>);

impl Report {
    pub fn add(&mut self, verdict: Verdict, subject: &'static str, finding: impl AsRef<str>) {
        let finding = printable(finding.as_ref());
        self.0.push(Check {
            verdict,
            subject,
            finding,
        });
    }

    /// `usual` is the finding unless there is a `difference`.
    pub fn expect(
        &mut self,
        subject: &'static str,
        usual: impl AsRef<str>,
        difference: Option<String>,
    ) {
        match difference {
            None => self.add(Verdict::Ok, subject, usual),
            Some(difference) => self.add(Verdict::Differs, subject, difference),
        }
    }
}
