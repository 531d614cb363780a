//! Runs a reader by its configuration, and decides what a new configuration changes for it.
//!
//! A [`ManagedReader`] remembers a fingerprint of the settings that it runs with. Comparing that with a
//! [`DesiredConfig`] tells whether it can be adjusted in place, or must lose its link. The driver, the
//! daemon and `apply` all decide that here, so that `apply` predicts what the owners will do.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Reader;
use super::control_socket::{InForce, Owner};
use super::history::HistoryFile;
use super::key_pause::KeyPause;
use super::status::unix_time;
use crate::config::applied::Startup;
use crate::config::{Config, Fingerprint, ReaderConfig, ReaderKey, key_file};
use crate::link::BlockingCall;
use crate::proto::KeyId;
use crate::session::Settings;

/// A file system can hang.
const LOAD_LIMIT: Duration = Duration::from_secs(5);

/// A configuration, as one owner is to run it.
#[derive(Debug)]
pub struct DesiredConfig {
    pub config: Config,
    owner: Owner,
    /// The id of each reader's key, by the reader's name. A key that cannot be read may be half
    /// written, and counts as unchanged.
    keys: HashMap<String, KeyId>,
}

impl DesiredConfig {
    /// Reads the key files of the readers whose links this owner has, so it may block.
    pub fn new(owner: Owner, config: Config) -> Self {
        let key_id_of = |reader: &ReaderConfig| {
            let key = key_file::load(reader.key_file.as_ref()?).ok()?;
            let id = key_file::authentication(&key).ok()?.key_id(reader.key_role);
            Some((reader.name.clone(), id))
        };
        let owned = config
            .readers
            .iter()
            .filter(|reader| owner.has_link_of(reader));
        Self {
            keys: owned.filter_map(key_id_of).collect(),
            config,
            owner,
        }
    }

    /// Reads the configuration on a helper thread. The error has a line for each mistake.
    pub async fn load(owner: Owner, path: &Path) -> Result<Self, Vec<String>> {
        let overdue = format!("reading {} takes too long", path.display());
        let path = path.to_owned();
        let load = move || {
            let startup = Startup::load(&path).map_err(std::io::Error::other)?;
            Ok((Self::new(owner, startup.config), startup.mistakes))
        };
        // Each reload makes a new call. An earlier one that hung may have read an older file.
        let mut call = BlockingCall::default();
        let loaded = call.run(LOAD_LIMIT, &overdue, load).await;
        let (desired, mut mistakes) = loaded.map_err(|error| vec![error.to_string()])?;
        mistakes.extend(desired.config.problems.iter().map(ToString::to_string));
        if !mistakes.is_empty() {
            return Err(mistakes);
        }
        Ok(desired)
    }

    /// Returns `None` if this owner is to run nothing for the reader.
    pub fn reader(&self, name: &str) -> Option<&ReaderConfig> {
        let reader = self.config.reader(name).filter(|reader| reader.enabled)?;
        (self.owner == Owner::Driver || reader.daemon).then_some(reader)
    }

    /// Returns the fingerprint that the reader has once this configuration is in force.
    pub fn settings(&self, name: &str) -> Fingerprint {
        match self.reader(name) {
            Some(reader) => with_key(
                settings_of(self.owner, &self.config, reader),
                self.keys.get(name).copied(),
            ),
            None => disabled_settings(),
        }
    }

    /// Whether a reader that has these settings in force must lose its link.
    pub fn needs_new_link(&self, name: &str, in_force: &Fingerprint) -> bool {
        let needs_one = |key: &str| match (ReaderKey::find(key), self.reader(name)) {
            (Some(key), Some(reader)) => key.needs_new_link(reader),
            // The reader is no longer to run, or its key or `runtime_dir` has changed.
            _ => true,
        };
        let desired = self.settings(name);
        in_force.differences(&desired).into_iter().any(needs_one)
    }
}

/// Returns the settings of a reader for which nothing runs.
pub fn disabled_settings() -> Fingerprint {
    Fingerprint::default().with("enabled", false)
}

/// Returns a fingerprint of only the keys that this owner acts on while it runs.
fn settings_of(owner: Owner, config: &Config, reader: &ReaderConfig) -> Fingerprint {
    let owns_link = owner.has_link_of(reader);
    let settings = Fingerprint::of(reader).only(|name| {
        ReaderKey::find(name).is_some_and(|key| key.is_used_while_running(reader, owns_link))
    });
    if reader.daemon {
        settings.with("runtime_dir", config.runtime_dir.to_string_lossy())
    } else {
        settings
    }
}

fn with_key(settings: Fingerprint, key: Option<KeyId>) -> Fingerprint {
    match key {
        Some(key) => settings.with(InForce::KEY, key),
        None => settings,
    }
}

/// A running reader, with the settings that it runs with and the state that outlasts its owner.
#[derive(Debug)]
pub struct ManagedReader {
    pub name: String,
    pub reader: Reader,
    key_pause: Option<KeyPause>,
    /// Only the link's owner keeps one.
    history: Option<HistoryFile>,
    settings: Mutex<Fingerprint>,
}

impl ManagedReader {
    pub fn new(owner: Owner, file: &Config, config: &ReaderConfig, reader: Reader) -> Self {
        let owns_link = owner.has_link_of(config);
        if owns_link {
            reader.0.core.lock().require_slots(&config.required_slots);
        }
        Self {
            history: owns_link.then(|| HistoryFile::of(file, config)),
            name: config.name.clone(),
            reader,
            key_pause: KeyPause::of(owner, file, config),
            settings: Mutex::new(settings_of(owner, file, config)),
        }
    }

    /// Returns the fingerprint of what the reader runs with now, including its key.
    pub fn in_force(&self) -> Fingerprint {
        let mut core = self.reader.0.core.lock();
        let key = core.with_session(|session, _| session.key_in_use());
        drop(core);
        with_key(self.settings.lock().clone(), key)
    }

    /// Puts new settings in force, for a reader that needs no new link. `settings` are those of its
    /// session.
    pub fn adjust(&self, desired: &DesiredConfig, reader: &ReaderConfig, settings: Settings) {
        *self.settings.lock() = settings_of(desired.owner, &desired.config, reader);
        let mut core = self.reader.0.core.lock();
        core.with_session(|session, now| session.adjust(now, settings));
        if desired.owner.has_link_of(reader) {
            core.require_slots(&reader.required_slots);
        }
    }

    /// Runs the reader's task, and keeps its history and the pause after a refused key.
    pub fn run<T: Future<Output = ()> + Send>(
        &self,
        task: T,
    ) -> impl Future<Output = ()> + Send + use<T> {
        let key_pause = self.key_pause.clone();
        let reader = self.reader.clone();
        let history = self.history.clone();
        async move {
            let task = async {
                match key_pause {
                    Some(key_pause) => key_pause.guard(&reader, task).await,
                    None => task.await,
                }
            };
            match history {
                Some(file) => run_with_history(&file, &reader, task).await,
                None => task.await,
            }
        }
    }

    pub fn end_key_pause(&self) {
        if let Some(key_pause) = &self.key_pause {
            key_pause.end();
        }
    }
}

/// Runs the task and stores its history. The task makes no attempt before the history has been
/// read, so nothing is counted twice.
async fn run_with_history(file: &HistoryFile, reader: &Reader, task: impl Future<Output = ()>) {
    let (history, stored) = file.restore(unix_time()).await;
    let changes = reader.0.core.lock().recorder().continue_history(history);
    let (running, ended) = oneshot::channel::<()>();
    let task = async {
        task.await;
        drop(running);
    };
    tokio::join!(task, file.keep(stored, changes, ended));
}
