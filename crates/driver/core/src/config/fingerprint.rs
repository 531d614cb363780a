//! Settings in a form that processes of different versions can compare.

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

    /// Of the keys above the first reader, but for `runtime_dir`, which is part of a link.
    pub fn general(config: &Config) -> Self {
        Self::default()
            .with("allow_users", BTreeSet::from_iter(&config.allow_users))
            .with("pcsc_users", BTreeSet::from_iter(&config.pcsc_users))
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

    /// A key that only one of the two has is unknown to the other, and is passed over.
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
