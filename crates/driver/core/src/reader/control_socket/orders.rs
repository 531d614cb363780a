//! The orders that `apply` gives a link's owner, and the owner's answers.
//!
//! An order carries no settings. The owner reads its own configuration file, so a client cannot
//! make it run anything else.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::config::Fingerprint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Say what is in force. This is the only order that `Privilege::Admitted` may give.
    Tell,
    /// Close the links that `Reload` would, and open none, so that the other owner can go next.
    /// The daemon is that other owner. It closes none, and only checks that it could reload.
    Release,
    /// Read the configuration again, and put it in force.
    Reload,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    InForce(InForce),
    /// The order was carried out. There is a line for each thing that could not be done.
    Done(Vec<String>),
}

/// What an owner is running now. `apply` compares it with the configuration file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InForce {
    /// Identifies the code that runs, as `build_of` does for a file.
    pub build: u64,
    /// The configuration that the owner reads.
    pub path: PathBuf,
    /// Whether it started on the applied copy of that file, and has not reloaded since.
    pub runs_copy: bool,
    /// The global keys.
    pub general: Fingerprint,
    /// The configured readers that the driver lists, or that the daemon serves.
    pub readers: BTreeMap<String, ReaderInForce>,
    /// The readers that pcscd could not list, since their tables were of no use when it started.
    /// Only the driver fills this in.
    pub unusable: BTreeSet<String>,
}

/// What an owner is running for one reader.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReaderInForce {
    pub settings: Fingerprint,
    /// Only the driver fills this in.
    pub listing: Option<Listing>,
}

/// How pcscd lists a reader. It asks for that only when it starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub label: String,
    pub slots: u8,
    /// How many slots it should have if `slots` is not set.
    pub usual_slots: u8,
}

impl InForce {
    /// The entry of a fingerprint that identifies the reader's AES key. It lets someone test a guess
    /// at the key, so it is removed for all but root and the owner's own user.
    pub const KEY: &str = "key";

    pub(super) fn forget_keys(&mut self) {
        for reader in self.readers.values_mut() {
            reader.settings.0.remove(Self::KEY);
        }
    }
}
