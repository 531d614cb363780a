//! What `apply` asks of a link's owner. An order carries nothing: the owner reads its own file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::config::Fingerprint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Say what is in force. The only order for users other than root and the owner's own.
    Tell,
    /// Close the links that `Reload` would, and open none, so that the other owner can go next.
    /// The daemon is that other owner. It closes none, and only checks that it could reload.
    Release,
    Reload,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    InForce(InForce),
    /// With a line for each thing that could not be done.
    Done(Vec<String>),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InForce {
    /// Which code runs.
    pub build: u64,
    /// The configuration that the owner reads.
    pub path: PathBuf,
    /// Whether it started on the applied copy of that file, and has not reloaded since.
    pub runs_copy: bool,
    pub general: Fingerprint,
    /// The configured readers that the driver lists, or that the daemon serves.
    pub readers: BTreeMap<String, Held>,
    /// From the driver: those that pcscd could not list, since their tables were of no use then.
    pub unusable: BTreeSet<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Held {
    pub settings: Fingerprint,
    /// From the driver.
    pub listing: Option<Listing>,
}

/// What pcscd asks only when it starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub label: String,
    pub slots: u8,
    /// How many slots it should have if `slots` is not set.
    pub usual_slots: u8,
}

impl InForce {
    /// Where a fingerprint names a key. That lets someone test a guess at the key.
    pub const KEY: &str = "key";

    pub(super) fn forget_keys(&mut self) {
        for held in self.readers.values_mut() {
            held.settings.0.remove(Self::KEY);
        }
    }
}
