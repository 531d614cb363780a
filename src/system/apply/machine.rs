//! Every fact that a plan depends on. Gathering them changes nothing.

use std::path::PathBuf;

use super::derived::{DerivedFile, Role};
use crate::config::Config;
use crate::reader::control_socket::InForce;
use crate::system::change::Change;
use crate::system::reader_conf::Others;
use crate::system::survey::{self, Survey};
use crate::system::systemd::{self, PCSCD_SERVICE, PCSCD_SOCKET, SERVICE, Systemd, Verb};
use crate::system::{Host, keys};

#[derive(Debug, Default)]
pub struct Machine {
    /// Whether this is a folder given with `--root`, in which nothing runs.
    pub is_staged: bool,
    pub has_systemd: bool,
    pub files: Vec<DerivedFile>,
    /// Key files that are not their link owner's alone, each with that user.
    pub misowned_keys: Vec<(PathBuf, u32)>,
    /// How the running owners differ from the configuration.
    pub owners: Survey,
    pub daemon: Daemon,
    pub pcscd: Pcscd,
    /// What policy-rc.d forbids, if a package's script runs us.
    pub forbidden: Vec<(Verb, &'static str)>,
}

#[derive(Debug, Default)]
pub struct Daemon {
    /// Whether any reader has `daemon = true`.
    pub is_needed: bool,
    /// The links that it opens when it starts.
    pub links: Vec<Change>,
    pub is_enabled: bool,
    pub is_active: bool,
}

#[derive(Debug, Default)]
pub struct Pcscd {
    pub is_installed: bool,
    pub is_active: bool,
    /// Whether systemd has given it up, so that no application starts it.
    pub has_failed: bool,
    /// Whether somebody else's reader.conf would keep it from starting.
    pub has_broken_conf: bool,
}

impl Machine {
    pub fn survey(host: &Host, config: &Config) -> Self {
        let systemd = Systemd::of(host);
        // The rule comes first, so that a user who is shut out cannot return to a restarted pcscd.
        let roles = [Role::PolkitRule, Role::ReaderConf, Role::AppliedCopy];
        let misowned_keys = keys::misowned(host, config).into_iter();
        Self {
            is_staged: host.root.is_some(),
            has_systemd: systemd.is_some(),
            files: roles
                .map(|role| DerivedFile::examine(host, config, role))
                .into(),
            misowned_keys: misowned_keys
                .map(|(path, uid)| (path.into(), uid))
                .collect(),
            owners: Survey::take(host, config),
            daemon: Daemon {
                is_needed: config.readers.iter().any(|reader| reader.daemon),
                links: survey::unserved(config, &InForce::default()),
                is_enabled: systemd.is_some_and(|systemd| systemd.is_enabled(SERVICE)),
                is_active: systemd.is_some_and(|systemd| systemd.is_active(SERVICE)),
            },
            pcscd: Pcscd {
                is_installed: host.pcscd.is_installed(),
                is_active: systemd.is_some_and(|systemd| systemd.is_active(PCSCD_SERVICE)),
                has_failed: systemd.is_some_and(|systemd| systemd.has_failed(PCSCD_SOCKET)),
                has_broken_conf: !Others::read(host).errors.is_empty(),
            },
            forbidden: systemd::forbidden_by_policy(),
        }
    }

    pub fn forbids(&self, verb: Verb, unit: &'static str) -> bool {
        self.forbidden.contains(&(verb, unit))
    }
}
