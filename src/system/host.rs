//! The machine that is being set up or examined: the running one, or a staged root.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::pcscd::Pcscd;
use super::{files, library};
use crate::config::{self, applied::Startup};

/// Given as it happens, since a later step may fail.
#[derive(Debug)]
pub enum Notice {
    Done(String),
    Warning(String),
    Waiting(String),
}

#[derive(Debug)]
pub struct Host {
    pub root: Option<PathBuf>,
    /// Where to open the configuration.
    pub config: PathBuf,
    /// Whether that is the file that pcscd and the service read unless told otherwise.
    pub has_usual_config: bool,
    /// In a dry run, the file that is judged as if it had been copied over `config`.
    pub candidate: Option<PathBuf>,
    pub pcscd: Pcscd,
    notify: fn(Notice),
}

impl Host {
    /// `config` is taken as it is given, not as a path inside the root.
    pub fn new(root: Option<PathBuf>, config: Option<PathBuf>, notify: fn(Notice)) -> Self {
        let is_live = |root: &PathBuf| root.canonicalize().is_ok_and(|it| it == Path::new("/"));
        let root = root.filter(|root| !is_live(root));
        let usual = files::locate(root.as_deref(), config::DEFAULT_PATH.as_ref());
        let same = |path: &PathBuf| files::real_path(path) == files::real_path(&usual);
        Self {
            has_usual_config: config.as_ref().is_none_or(same),
            config: config.unwrap_or(usual),
            candidate: None,
            root,
            pcscd: Pcscd::find(),
            notify,
        }
    }

    /// Makes the file that was named a candidate for the usual one's place.
    pub fn treat_config_as_candidate(&mut self) {
        let usual = self.on_disk(config::DEFAULT_PATH);
        self.candidate = Some(std::mem::replace(&mut self.config, usual));
        self.has_usual_config = true;
    }

    pub fn done(&self, what: impl Display) {
        (self.notify)(Notice::Done(what.to_string()));
    }

    pub fn warn(&self, about: impl Display) {
        (self.notify)(Notice::Warning(about.to_string()));
    }

    /// Makes commands that change the configuration take turns, until the result is dropped.
    pub fn lock_config(&self) -> Result<File> {
        files::lock(&self.config, |path| {
            let what = format!(
                "waiting for another command that is changing {}",
                path.display()
            );
            (self.notify)(Notice::Waiting(what));
        })
    }

    /// Where to open a file that the running system knows as `path`.
    pub fn on_disk(&self, path: impl AsRef<Path>) -> PathBuf {
        files::locate(self.root.as_deref(), path.as_ref())
    }

    /// The path by which the owners will know the configuration.
    pub fn config_for_owners(&self) -> &Path {
        if self.has_usual_config || self.root.is_some() {
            config::DEFAULT_PATH.as_ref()
        } else {
            &self.config
        }
    }

    /// The driver library, as pcscd knows it.
    pub fn library(&self) -> PathBuf {
        self.pcscd.drivers.join("serial").join(library::FILE_NAME)
    }

    pub fn has_library(&self) -> bool {
        self.on_disk(self.library()).is_file()
    }

    /// What the owners start with, for commands that have something to say even with no file.
    /// One that the user has named must exist.
    pub fn running_config(&self) -> Result<Startup> {
        match Startup::load(&self.config) {
            Err(error)
                if error.cause.kind() == io::ErrorKind::NotFound && self.has_usual_config =>
            {
                Ok(Startup::default())
            }
            other => Ok(other?),
        }
    }
}
