//! Settings as a map from each key to its value in force. An owner reports this on its control
//! socket, so that `apply` and `status` can name the keys that differ from the file. A reload
//! compares two of them to see whether the link must be opened anew.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::keys::KEYS;
use super::{Config, ReaderConfig};

/// Each key of the reader's table with the value that is in force, so that writing out a default
/// changes nothing. It is null where the coupler decides or there is none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub BTreeMap<String, Value>);

impl Fingerprint {
    pub fn of(reader: &ReaderConfig) -> Self {
        let values = KEYS
            .iter()
            .map(|key| (key.name.into(), (key.in_force)(reader)));
        Self(values.collect())
    }

    /// Takes the keys above the first reader. `runtime_dir` is left out, since it belongs to a link.
    pub fn general(config: &Config) -> Self {
        let allow_users: BTreeSet<_> = config.allow_users.iter().collect();
        let pcsc_users: BTreeSet<_> = config.pcsc_users.iter().collect();
        Self::default()
            .with("allow_users", allow_users)
            .with("pcsc_users", pcsc_users)
            .with("log", config.log.to_string())
    }

    pub fn with(mut self, key: &str, value: impl Serialize) -> Self {
        self.0.insert(key.into(), json!(value));
        self
    }

    pub fn only(mut self, is_kept: impl Fn(&str) -> bool) -> Self {
        self.0.retain(|key, _| is_kept(key));
        self
    }

    /// Lists the keys that both have, with different values. A key that only one has is passed over,
    /// since what a fingerprint holds depends on the reader: one that is not running has few keys.
    pub fn differences(&self, other: &Self) -> Vec<&str> {
        let mut keys = Vec::new();
        for (key, value) in &self.0 {
            if other.0.get(key).is_some_and(|theirs| theirs != value) {
                keys.push(key.as_str());
            }
        }
        keys
    }
}
