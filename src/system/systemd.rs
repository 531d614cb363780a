//! The few things that are asked of systemd.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::Host;

pub const SERVICE: &str = "ccid-bridge.service";
pub const PCSCD_SERVICE: &str = "pcscd.service";
pub const PCSCD_SOCKET: &str = "pcscd.socket";

/// Debian's hook by which an administrator keeps packages from starting and stopping services.
const POLICY_PROGRAM: &str = "/usr/sbin/policy-rc.d";
const POLICY_FORBIDS: i32 = 101;

/// What `systemctl` can do to a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Enable,
    Disable,
    Start,
    Stop,
    Restart,
}

impl Verb {
    pub fn word(self) -> &'static str {
        match self {
            Self::Enable => "enable",
            Self::Disable => "disable",
            Self::Start => "start",
            Self::Stop => "stop",
            Self::Restart => "restart",
        }
    }

    pub fn past(self) -> &'static str {
        match self {
            Self::Enable => "enabled",
            Self::Disable => "disabled",
            Self::Start => "started",
            Self::Stop => "stopped",
            Self::Restart => "restarted",
        }
    }
}

/// Asks policy-rc.d as `deb-systemd-invoke` does. It binds only a package's scripts, and so
/// forbids nothing to an administrator's own command.
pub fn forbidden_by_policy() -> Vec<(Verb, &'static str)> {
    if std::env::var_os("DPKG_MAINTSCRIPT_PACKAGE").is_none() {
        return Vec::new();
    }
    let mut orders = vec![
        (Verb::Start, SERVICE),
        (Verb::Stop, SERVICE),
        (Verb::Restart, SERVICE),
        (Verb::Restart, PCSCD_SERVICE),
        (Verb::Start, PCSCD_SOCKET),
    ];
    orders.retain(|(verb, unit)| {
        let answer = Command::new(POLICY_PROGRAM)
            .args([unit, verb.word()])
            .output();
        answer.is_ok_and(|answer| answer.status.code() == Some(POLICY_FORBIDS))
    });
    orders
}

/// The running systemd, or the one that a staged root will boot.
#[derive(Clone, Copy, Debug)]
pub struct Systemd<'a> {
    root: Option<&'a Path>,
}

impl<'a> Systemd<'a> {
    pub fn of(host: &'a Host) -> Option<Self> {
        let root = host.root.as_deref();
        let signs: &[&str] = match root {
            // As sd_booted(3) tests it.
            None => &["/run/systemd/system"],
            Some(_) => &["/usr/lib/systemd/systemd", "/lib/systemd/systemd"],
        };
        let found = signs.iter().any(|sign| host.on_disk(sign).exists());
        found.then_some(Self { root })
    }

    pub fn running(host: &'a Host) -> Option<Self> {
        Self::of(host).filter(|systemd| systemd.root.is_none())
    }

    fn command(self, arguments: &[&str]) -> Command {
        let mut command = Command::new("systemctl");
        command.args(["--no-ask-password", "--quiet"]);
        if let Some(root) = self.root {
            command.arg("--root").arg(root);
        }
        command.args(arguments);
        command
    }

    pub fn order(self, arguments: &[&str]) -> Result<()> {
        run(&mut self.command(arguments))
    }

    pub fn is_active(self, unit: &str) -> bool {
        self.root.is_none() && self.order(&["is-active", unit]).is_ok()
    }

    pub fn has_failed(self, unit: &str) -> bool {
        self.root.is_none() && self.order(&["is-failed", unit]).is_ok()
    }

    pub fn is_enabled(self, unit: &str) -> bool {
        self.order(&["is-enabled", unit]).is_ok()
    }
}

/// The error holds the command and what it said.
pub fn run(command: &mut Command) -> Result<()> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let words = words.map(|word| word.to_string_lossy());
    let shown = Vec::from_iter(words.filter(|word| !word.starts_with("--"))).join(" ");
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run `{shown}`"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    let hint = if nix::unistd::geteuid().is_root() {
        ""
    } else {
        "; run this as root, with sudo"
    };
    ensure!(
        output.status.success(),
        "`{shown}` failed: {}{hint}",
        said.trim().trim_end_matches('.')
    );
    Ok(())
}
