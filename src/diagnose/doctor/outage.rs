//! Finds out why a reader's link is not up: its port or address, and then its coupler.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use nix::sys::stat::major;
use nix::unistd::{Gid, Group};

use super::{Report, bluetooth};
use crate::cause::{Cause, Trouble};
use crate::config::{Config, Device, ReaderConfig, SERVICE_USER};
use crate::control;
use crate::diagnose::in_service;
use crate::diagnose::search::{self, Failure, Fixed, Found};
use crate::diagnose::status::Row;
use crate::link::tty::PTY_MAJORS;
use crate::reader::control_socket::Owner;
use crate::reader::key_pause::KeyPause;
use crate::reader::{LinkState, Status};
use crate::system::Host;
use crate::system::account::{Account, READ_WRITE};
use crate::system::holders::{Holder, Holders};

/// In seconds: longer than any search, in case this program is killed during one.
const PROBE_LIMIT: u8 = 90;
/// In seconds: an attempt of the owner's that met the probe may fail just after it.
const PROBE_AFTERMATH: u8 = 1;
const THEN_APPLY: &str = "then run `ccid-bridge apply`";
const NO_CONSOLE: &str =
    "turn off the login console on that port (serial-getty@.service, console= at boot)";
const UDEV_RULE: &str = "a udev rule like the example 70-ccid-bridge.rules";

struct Outage<'a> {
    host: &'a Host,
    config: &'a Config,
    reader: &'a ReaderConfig,
    /// This is `None` if no owner has the reader.
    status: Option<&'a Status>,
    /// Whether a coupler has ever answered here, and so has been set up.
    has_answered: bool,
    holders: &'a Holders,
    report: &'a mut Report,
}

pub fn examine(host: &Host, config: &Config, row: &Row, holders: &Holders, report: &mut Report) {
    let Some(reader) = &row.config else {
        return;
    };
    let mut outage = Outage {
        host,
        config,
        reader,
        status: row.status(),
        has_answered: row.history.is_some_and(|history| history.has_answered),
        holders,
        report,
    };
    outage.examine(row.status().and(row.verdict.reasons().first()));
}

/// Reports whatever holds the device besides the reader's owner, if that `is_running`.
/// Returns whether there is any.
pub fn report_strangers(
    reader: &ReaderConfig,
    mut holders: Vec<Holder>,
    is_running: bool,
    report: &mut Report,
) -> bool {
    let owner = if reader.daemon {
        "ccid-bridge"
    } else {
        "pcscd"
    };
    let may_be_owner =
        |holder: &Holder| holder.is_named(owner) || matches!(holder, Holder::User(_));
    if let Some(at) = holders.iter().position(may_be_owner).filter(|_| is_running) {
        holders.remove(at);
    }
    if !holders.is_empty() {
        blame(reader, &holders, report);
    }
    !holders.is_empty()
}

fn blame(reader: &ReaderConfig, holders: &[Holder], report: &mut Report) {
    let has = |name: &str| holders.iter().any(|holder| holder.is_named(name));
    let fix = if has("ModemManager") {
        format!("keep ModemManager off the port with {UDEV_RULE}")
    } else if has("agetty") || has("getty") {
        NO_CONSOLE.into()
    } else if has("pcscd") || has("ccid-bridge") {
        "take it out of any other reader.conf file, then run `ccid-bridge apply`".into()
    } else {
        "stop that program; a coupler serves one at a time".into()
    };
    let by = in_service::listed(holders);
    report.fail(
        &reader.name,
        format!("{} is held by {by}", reader.device),
        fix,
    );
}

fn is_selinux_enforcing() -> bool {
    fs::read_to_string("/sys/fs/selinux/enforce").is_ok_and(|mode| mode.trim() == "1")
}

impl Outage<'_> {
    fn fail(&mut self, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.report.fail(&self.reader.name, finding, fix);
    }

    /// `last_error` is the owner's, if one has the reader.
    fn examine(&mut self, last_error: Option<&Trouble>) {
        if let Some(error) = last_error {
            if self.status.is_some_and(|status| status.key_trouble) {
                return self.key_trouble(error);
            }
            // A search of ours would find nothing wrong: it is not under the owner's policy,
            // and it does not set the coupler to work.
            match (error.cause, &error.fix) {
                (Cause::Blocked, _) if !self.reader.daemon && is_selinux_enforcing() => {
                    return self.fail(&error.finding, self.selinux_fix());
                }
                (Cause::Blocked, _) | (Cause::CouplerError, Some(_)) => {
                    return self.report.fail_with(&self.reader.name, error, "");
                }
                (Cause::NameLookup, _) => return self.explain(&Failure::Link(error.clone())),
                _ => {}
            }
        }
        if let Some(coupler) = self.reader.ble_coupler() {
            return bluetooth::examine(coupler, self.reader, self.status, self.report);
        }
        match &self.reader.device {
            Device::Serial(port) if !self.port_is_usable(port, last_error) => return,
            _ if self.has_strangers(self.status.is_some()) => return,
            _ => {}
        }
        match last_error {
            // The owner tries every few seconds, and a search would get no further.
            Some(error) if matches!(error.cause, Cause::ConnectionRefused | Cause::Unreachable) => {
                self.explain(&Failure::Link(error.clone()));
            }
            _ => self.search(last_error),
        }
    }

    fn key_trouble(&mut self, error: &Trouble) {
        let same_key = match KeyPause::of(Owner::Driver, self.config, self.reader) {
            Some(pause) => pause.how_to_end_in_pcscd(),
            None => "`systemctl reload ccid-bridge`".into(),
        };
        let retry = format!("run `ccid-bridge apply`, or {same_key} to try the same key again");
        let first = error.fix.as_ref().map(|fix| format!("{fix}, then "));
        self.fail(&error.finding, first.unwrap_or_default() + &retry);
    }

    fn search(&mut self, last_error: Option<&Trouble>) {
        let owner = Owner::of(self.reader);
        let device = &self.reader.device;
        // An owner that does not hear this only shows another cause for a while.
        let announce = |seconds| drop(control::announce_probe(owner, self.config, device, seconds));
        announce(PROBE_LIMIT);
        let found = search::find(self.reader, Fixed::default());
        announce(PROBE_AFTERMATH);
        // It may have come up meanwhile, and then the search could not get in.
        match (control::query(owner, self.config, device), found) {
            (Ok(Some(status)), _) if status.link == LinkState::Up => self.fail(
                "its link was down, and has come up during the examination",
                format!("run `ccid-bridge doctor {}` again", self.reader.name),
            ),
            (_, Ok(found)) => self.compare(&found, last_error),
            (_, Err(failure)) => self.explain(&failure),
        }
    }

    fn has_strangers(&mut self, is_owner_running: bool) -> bool {
        let holders = in_service::holders_among(self.holders, &self.reader.device);
        report_strangers(self.reader, holders, is_owner_running, self.report)
    }

    fn selinux_fix(&self) -> String {
        let shows = "`ausearch -m avc -ts recent` shows";
        if self.reader.daemon {
            return format!("SELinux is enforcing, and may refuse it; {shows} whether it does");
        }
        format!(
            "SELinux confines pcscd, as {shows}: give the link to the daemon with daemon = true, {THEN_APPLY}"
        )
    }

    fn port_is_usable(&mut self, port: &Path, last_error: Option<&Trouble>) -> bool {
        let shown = port.display();
        let is_denied = match last_error.map(|it| it.cause) {
            // No owner runs, or its error does not tell, so the mode of the port must.
            None | Some(Cause::Other) => self.is_owner_barred(port),
            Some(cause) => cause == Cause::PermissionDenied,
        };
        match fs::metadata(port) {
            Err(error) => self.fail(
                format!("cannot find {shown}: {error}"),
                "plug the adapter in, or correct `device`; /dev/serial/by-id lists the adapters",
            ),
            Ok(file) if !file.file_type().is_char_device() => {
                self.fail(
                    format!("{shown} is not a serial port"),
                    format!("correct `device`, {THEN_APPLY}"),
                );
            }
            Ok(file) if is_denied => {
                // A getty takes the port's group away for as long as it runs, and after.
                if !self.has_strangers(false) {
                    let owner = Owner::of(self.reader).name();
                    let finding = format!("{owner} has no permission to open {shown}");
                    self.fail(finding, self.permission_fix(port, &file));
                }
            }
            Ok(_) => return true,
        }
        false
    }

    /// Whether the port's mode is known to keep the owner's user out.
    fn is_owner_barred(&self, port: &Path) -> bool {
        let account = Account::of_owner(self.host, self.reader.daemon);
        account.is_some_and(|account| account.is_barred(port, READ_WRITE))
    }

    fn permission_fix(&self, path: &Path, port: &Metadata) -> String {
        let group = Group::from_gid(Gid::from_raw(port.gid())).ok().flatten();
        let is_pty = PTY_MAJORS.contains(&major(port.rdev()));
        let was_console = !is_pty && group.as_ref().is_some_and(|group| group.name == "tty");
        match group.filter(|_| port.gid() != 0 && (port.mode() >> 3) & READ_WRITE == READ_WRITE) {
            _ if is_selinux_enforcing() && !self.is_owner_barred(path) => self.selinux_fix(),
            _ if !self.reader.daemon => format!("set daemon = true, {THEN_APPLY}"),
            _ if was_console => format!(
                "a login console has left it to the group tty: {NO_CONSOLE}, then run `udevadm trigger --action=add {}`",
                path.display()
            ),
            Some(Group { name, .. }) if name != "tty" => {
                format!("run `usermod -aG {name} {SERVICE_USER}`, then restart the daemon")
            }
            _ if is_pty => {
                "give the pseudo-terminal the group dialout and mode 0660, or start the simulator with --mode 666".into()
            }
            _ => format!("give the port the group dialout and mode 0660, with {UDEV_RULE}"),
        }
    }

    fn compare(&mut self, found: &Found, last_error: Option<&Trouble>) {
        let reader = self.reader;
        let baud = found
            .baud
            .filter(|baud| *baud != reader.baud && Some(*baud) != reader.fast_baud);
        let baud = baud.map(|baud| {
            (
                if found.was_left_fast() {
                    "fast_baud"
                } else {
                    "baud"
                },
                baud,
            )
        });
        let framing = found.framing.filter(|framing| *framing != reader.framing);
        let serial_number = &found.identity.serial_number;
        let is_other = |wanted: &String| !wanted.eq_ignore_ascii_case(serial_number);
        let corrections = [
            baud.map(|(key, baud)| format!("{key} = {baud}")),
            framing.map(|framing| format!("framing = \"{}\"", framing.name())),
            (reader.serial_number.as_ref().is_some_and(is_other)).then(|| {
                format!("serial_number = \"{serial_number}\" (if you trust this coupler)")
            }),
        ];
        let corrections = Vec::from_iter(corrections.into_iter().flatten()).join(" and ");
        match last_error {
            _ if !corrections.is_empty() => self.fail(
                format!("the coupler is not as configured: {found}"),
                format!("set {corrections}, {THEN_APPLY}"),
            ),
            Some(error) => self.fail(
                format!("the coupler answers, but the link is down: {error}"),
                "if that lasts over 10 s, run `ccid-bridge apply`, check `duplex`, and make sure that no other host uses the coupler",
            ),
            None => self.report.ok(&reader.name, format!("the coupler answers: {found}")),
        }
    }

    fn explain(&mut self, failure: &Failure) {
        let is_serial = matches!(self.reader.device, Device::Serial(_));
        let hints = search::hints(self.reader);
        let unreachable = match is_serial {
            true => "check that `device` is the coupler's serial port",
            false => {
                "check the coupler's power and cable, the name or address in `device`, and any firewall"
            }
        };
        let fix = match failure {
            Failure::Link(error) => match error.cause {
                Cause::InUse => {
                    let holders = in_service::holders(&self.reader.device);
                    return blame(self.reader, &holders, self.report);
                }
                Cause::PermissionDenied => "run this as root",
                Cause::ConnectionRefused => hints.if_refused,
                _ => return self.report.fail_with(&self.reader.name, error, unreachable),
            },
            Failure::Silence(_)
                if is_serial && self.has_answered && self.reader.framing.is_ccid() =>
            {
                "a coupler has answered here before, so check its power and its cable"
            }
            Failure::Silence(_) if is_serial => hints.if_port_is_silent,
            Failure::Silence(_) => {
                "check that `device` is the coupler's address and port, and restart the coupler"
            }
        };
        let may_be_new = match failure {
            Failure::Link(error) => error.cause == Cause::ConnectionRefused,
            Failure::Silence(_) => true,
        };
        let factory = (may_be_new && !self.has_answered).then(|| format!("; {}", hints.last));
        let (Failure::Link(trouble) | Failure::Silence(trouble)) = failure;
        self.fail(
            &trouble.finding,
            fix.to_owned() + &factory.unwrap_or_default(),
        );
    }
}
