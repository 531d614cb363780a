//! The steps that a plan consists of: what each is reported as, and which others it depends on.

use std::path::PathBuf;

use super::derived::Role;
use crate::reader::control_socket::Owner;
use crate::system::change::{Change, Interrupts, Kind};
use crate::system::survey::{Answer, Survey};
use crate::system::systemd::{PCSCD_SERVICE, SERVICE, Verb};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Write {
        role: Role,
        path: PathBuf,
        contents: String,
    },
    Remove {
        role: Role,
        path: PathBuf,
    },
    /// Makes a key file readable by this user alone.
    GiveKey {
        path: PathBuf,
        uid: u32,
    },
    /// Runs `systemctl` with this verb and unit.
    Service(Verb, &'static str),
    /// Starts pcscd's socket unit, which systemd has given up after a few failed starts.
    RevivePcscd,
    /// Has the daemon read the file, so that the driver gives up no link that it could not take.
    CheckDaemon,
    /// Has the driver close the links that are to change, and open none.
    ReleaseDriver,
    /// Waits until the daemon has closed the devices that are pcscd's from now on.
    AwaitDaemonRelease,
    Reload(Owner),
    /// Waits for the new links, and asks the owners whether the steps before had their effect.
    Verify {
        expected: Vec<Change>,
        /// What the plan knowingly leaves for later.
        waiting: Vec<Change>,
        /// An owner that does not answer, so that nothing can be verified.
        silence: Option<Obstacle>,
    },
    Warn(Warning),
    /// Stands for a step that is due and cannot be taken. It makes the run fail.
    Refuse(Obstacle),
}

/// Something that is left to the administrator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error("pcscd is not installed; on Debian: apt install pcscd")]
    PcscdIsMissing,
    #[error("systemd is not running: restart pcscd yourself")]
    RestartPcscd,
    #[error("systemd is not running: start `ccid-bridge serve` yourself, or restart it")]
    StartDaemon,
    #[error("{SERVICE} is disabled, and was left so; `ccid-bridge apply` enables it")]
    ServiceIsDisabled,
    #[error("policy-rc.d does not let a package {} {}; to do it, run `ccid-bridge install`", .0.word(), .1)]
    Forbidden(Verb, &'static str),
    #[error("{} reads {}, and was not reloaded", .0.name(), .1.display())]
    ReadsAnotherFile(Owner, PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    /// A file cannot be brought up to date, for this reason.
    #[error("{0}")]
    File(String),
    #[error("pcscd was not restarted: with that reader.conf it would not come back")]
    PcscdWouldNotRestart,
    #[error("pcscd has failed, and with that reader.conf it would again")]
    PcscdWouldFailAgain,
    #[error("pcscd takes no order, and may hold the daemon's devices until it is restarted")]
    DriverMayHoldDevices,
    #[error("cannot tell what is in force in {}: {}", .0.name(), .1)]
    NoAnswer(Owner, String),
}

impl Obstacle {
    pub fn of_silent_owner(survey: &Survey) -> Option<Self> {
        let mut sides = survey.sides().into_iter();
        sides.find_map(|(owner, side)| match &side.answer {
            Answer::Failed(reason) => Some(Self::NoAnswer(owner, reason.clone())),
            _ => None,
        })
    }
}

impl Action {
    /// What the user is told of this step. An order to an owner is not told itself: its effects
    /// are, as the `expected` changes of [`Action::Verify`].
    pub fn change(&self) -> Option<Change> {
        let kind = match self {
            Self::Write { path, .. } => Kind::WriteFile(path.clone()),
            Self::Remove { path, .. } => Kind::RemoveFile(path.clone()),
            Self::GiveKey { path, .. } => Kind::GiveKey(path.clone()),
            Self::Service(verb, unit) => Kind::Service(*verb, unit),
            Self::RevivePcscd => Kind::RevivePcscd,
            _ => return None,
        };
        let interrupts = match self {
            Self::Service(_, PCSCD_SERVICE) => Interrupts::Pcscd,
            Self::Service(Verb::Restart, SERVICE) => Interrupts::Reader,
            _ => Interrupts::Nothing,
        };
        Some(Change::new(kind).interrupting(interrupts))
    }

    /// Whether this step must be left out when that earlier one has failed or was left out.
    /// All other steps go ahead, so that one failure holds up as little as possible.
    pub fn depends_on(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::ReleaseDriver, Self::CheckDaemon) => true,
            // The daemon must not open a device that the driver still has.
            (
                Self::Service(Verb::Start | Verb::Restart, SERVICE) | Self::Reload(Owner::Daemon),
                Self::ReleaseDriver | Self::Service(Verb::Stop, PCSCD_SERVICE),
            ) => true,
            // Nor may the driver open one that the daemon still has.
            (
                Self::Service(Verb::Restart, PCSCD_SERVICE) | Self::Reload(Owner::Driver),
                Self::AwaitDaemonRelease,
            ) => true,
            // With its old list, pcscd would interrupt every application for nothing.
            (
                Self::Service(_, PCSCD_SERVICE),
                Self::Write { role, .. } | Self::Remove { role, .. },
            ) => *role == Role::ReaderConf,
            _ => false,
        }
    }
}
