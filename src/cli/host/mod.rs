//! The machine that is being set up or examined: where its files are, its
//! pcscd, its systemd and its processes.

pub mod account;
pub mod files;
pub mod holders;
pub mod pcscd;
pub mod polkit;
pub mod port_names;
pub mod reader_conf;
pub mod systemd;

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use ccid_bridge::config::{self, Config};

use super::library;
use pcscd::Pcscd;

#[derive(Debug, Default, clap::Args)]
pub struct Root {
    /// Stage the files in this folder, as if it were /, and restart nothing
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

impl Root {
    /// `config` is taken as it is given, not as a path inside the root.
    pub fn host(&self, config: Option<PathBuf>) -> Host {
        let is_live = |root: &PathBuf| root.canonicalize().is_ok_and(|it| it == Path::new("/"));
        let root = self.root.clone().filter(|root| !is_live(root));
        let usual = files::locate(root.as_deref(), config::DEFAULT_PATH.as_ref());
        let same = |path: &PathBuf| files::real_path(path) == files::real_path(&usual);
        Host {
            has_usual_config: config.as_ref().is_none_or(same),
            config: config.unwrap_or(usual),
            root,
            pcscd: Pcscd::find(),
        }
    }
}

#[derive(Debug)]
pub struct Host {
    pub root: Option<PathBuf>,
    /// Where to open the configuration.
    pub config: PathBuf,
    /// Whether that is the file that pcscd and the service read unless told otherwise.
    pub has_usual_config: bool,
    pub pcscd: Pcscd,
}

impl Host {
    pub fn live(config: Option<PathBuf>) -> Self {
        Root::default().host(config)
    }

    /// Where to open a file that the running system knows as `path`.
    pub fn on_disk(&self, path: impl AsRef<Path>) -> PathBuf {
        files::locate(self.root.as_deref(), path.as_ref())
    }

    /// The driver library, as pcscd knows it.
    pub fn library(&self) -> PathBuf {
        self.pcscd.drivers.join("serial").join(library::FILE_NAME)
    }

    pub fn has_library(&self) -> bool {
        self.on_disk(self.library()).is_file()
    }

    /// For commands that have something to say even with no file. One that the
    /// user has named must exist.
    pub fn config_or_empty(&self) -> Result<Config> {
        match Config::load(&self.config) {
            Err(error)
                if error.cause.kind() == io::ErrorKind::NotFound && self.has_usual_config =>
            {
                Ok(Config::default())
            }
            other => Ok(other?),
        }
    }
}
