//! Parses the `log` setting, which says what gets logged.
//!
//! It is narrower than tracing's `EnvFilter` on purpose. APDU data may hold PINs and keys, so it
//! takes a word of its own, and no setting switches on the lines of other crates.

use std::fmt;
use std::str::FromStr;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

/// The target of every event that holds APDU data. No level switches it on.
pub const APDU: &str = "apdu";
/// The name of each of our crates begins with this.
const OUR_CRATES: &str = "ccid_bridge";
/// This variable overrides the configuration's `log`.
const VARIABLE: &str = "CCID_BRIDGE_LOG";

/// A level and perhaps the word `apdu`, such as `debug,apdu`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogFilter {
    level: LevelFilter,
    apdu_data: bool,
}

impl Default for LogFilter {
    fn default() -> Self {
        Self {
            level: LevelFilter::INFO,
            apdu_data: false,
        }
    }
}

impl FromStr for LogFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut filter = Self::default();
        for word in text.split([',', ' ']).filter(|word| !word.is_empty()) {
            if word.eq_ignore_ascii_case(APDU) {
                filter.apdu_data = true;
            } else {
                filter.level = word.parse().map_err(
                    |_| "use off, error, warn, info or debug, and add \",apdu\" to log APDU data",
                )?;
            }
        }
        Ok(filter)
    }
}

impl fmt::Display for LogFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.apdu_data {
            write!(f, "{},{APDU}", self.level)
        } else {
            self.level.fmt(f)
        }
    }
}

impl LogFilter {
    /// Returns the filter that applies, and a complaint if the environment's is unusable.
    pub(super) fn or_from_environment(self) -> (Self, Option<String>) {
        match std::env::var(VARIABLE).map(|text| text.parse()) {
            Ok(Ok(filter)) => (filter, None),
            Ok(Err(fix)) => (self, Some(format!("{VARIABLE} is ignored: {fix}"))),
            Err(_) => (self, None),
        }
    }

    /// Whether the operator has asked for every line.
    pub(super) fn is_verbose(self) -> bool {
        self.apdu_data || self.level >= LevelFilter::DEBUG
    }

    pub(super) fn targets(self) -> Targets {
        let apdu = if self.apdu_data {
            LevelFilter::INFO
        } else {
            LevelFilter::OFF
        };
        // Other crates stay off: at some level they would print the bytes they carry.
        Targets::new()
            .with_target(OUR_CRATES, self.level)
            .with_target(APDU, apdu)
    }
}
