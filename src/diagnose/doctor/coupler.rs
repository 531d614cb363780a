//! The links of the chain that are one reader's: its port or address, and its coupler.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::stat::{major, minor};
use nix::unistd::{Gid, Group};

use super::{Report, bluetooth, slots, speed};
use crate::cause::{Cause, Trouble};
use crate::config::{Config, Device, ReaderConfig, SERVICE_USER};
use crate::diagnose::in_service;
use crate::diagnose::search::{self, Failure, Fixed, Found};
use crate::link::tty::PTY_MAJORS;
use crate::reader::key_pause::KeyPause;
use crate::reader::monitor::{self, Owner};
use crate::reader::{LinkState, Status};
use crate::system::Host;
use crate::system::account::{Account, READ_WRITE};
use crate::system::holders::Holder;

/// For a pcscd that has only just been started, or a daemon just reloaded.
const SETTLE_LIMIT: Duration = Duration::from_secs(3);
const SETTLE_STEP: Duration = Duration::from_millis(50);
const THEN_APPLY: &str = "then run `ccid-bridge apply`";
const NO_CONSOLE: &str =
    "turn off the login console on that port (serial-getty@.service, console= at boot)";
const UDEV_RULE: &str = "a udev rule like the example 70-ccid-bridge.rules";

struct ReaderCheck<'a> {
    host: &'a Host,
    config: &'a Config,
    reader: &'a ReaderConfig,
    report: Report,
}

pub fn examine(host: &Host, config: &Config, reader: &ReaderConfig) -> Report {
    let mut check = ReaderCheck {
        host,
        config,
        reader,
        report: Report::default(),
    };
    if !reader.enabled {
        let finding = "it is disabled; `ccid-bridge enable` puts it back in service";
        check.report.ok(&reader.name, finding);
        return check.report;
    }
    match check.settled_status() {
        Ok(Some(status)) if status.link == LinkState::Up => check.working(&status),
        // A probe would take the coupler from an owner that may well be using it.
        Ok(None) if let Some((why, fix)) = in_service::out_of_sight(config, reader) => {
            check.fail(format!("it cannot be examined: {why}"), fix);
        }
        Ok(status) => check.not_working(status.as_ref()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            check.fail(
                "this user may not see its state",
                "run as root, or let root run `ccid-bridge allow USER`",
            );
        }
        Err(_) => {
            let owner = Owner::of(reader).name();
            check.fail(
                format!("{owner} does not answer"),
                format!("restart {owner}"),
            );
        }
    }
    if let Device::Serial(port) = &reader.device {
        check.latency_timer(port);
    }
    check.report
}

impl ReaderCheck<'_> {
    fn fail(&mut self, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.report.fail(&self.reader.name, finding, fix);
    }

    fn warn(&mut self, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.report.warn(&self.reader.name, finding, fix);
    }

    fn driver_status(&self) -> Option<Status> {
        monitor::query(Owner::Driver, self.config, &self.reader.device).ok()?
    }

    fn settled_status(&self) -> io::Result<Option<Status>> {
        let owner = Owner::of(self.reader);
        let give_up = Instant::now() + SETTLE_LIMIT;
        loop {
            let status = monitor::query(owner, self.config, &self.reader.device)?;
            let is_settling = status.as_ref().is_some_and(|status| match status.link {
                LinkState::Connecting => true,
                LinkState::Up => self
                    .driver_status()
                    .is_some_and(|it| it.link != LinkState::Up),
                LinkState::Down => false,
            });
            if !is_settling || Instant::now() >= give_up {
                return Ok(status);
            }
            std::thread::sleep(SETTLE_STEP);
        }
    }

    fn working(&mut self, status: &Status) {
        let identity = status.identity.clone().unwrap_or_default();
        let how = if status.sealed { "up and sealed" } else { "up" };
        self.report
            .ok(&self.reader.name, format!("the link is {how}: {identity}"));
        if let Some(hop) = self.driver_status().filter(|it| it.link != LinkState::Up) {
            self.fail(
                format!("pcscd does not get through to the daemon: {}", hop.last_error.map(|error| error.to_string()).unwrap_or_default()),
                "the daemon's log says whom it refused: add pcscd's user to allow_users, or stop the other pcscd",
            );
        }
        slots::remark(self.reader, status, &mut self.report);
        if let Some(bits @ 1..) = status.tamper {
            self.warn(
                format!("its tamper switches read {bits:02X}"),
                "inspect the coupler's housing",
            );
        }
        speed::remark(self.reader, status, &mut self.report);
        bluetooth::remark(self.reader, status, &mut self.report);
        if matches!(self.reader.device, Device::Serial(_)) {
            self.no_strangers(true);
        }
    }

    fn not_working(&mut self, status: Option<&Status>) {
        let connecting = || Trouble::new(Cause::Other, "it is still connecting");
        let trouble = status.map(|it| it.last_error.clone().unwrap_or_else(connecting));
        let last_error = trouble.as_ref();
        if let Some(error) = last_error
            && status.is_some_and(|it| it.key_trouble)
        {
            let same_key = match KeyPause::of(Owner::Driver, self.config, self.reader) {
                Some(pause) => pause.how_to_end_in_pcscd(),
                None => "`systemctl reload ccid-bridge`".into(),
            };
            let retry = format!("run `ccid-bridge apply`, or {same_key} to try the same key again");
            let first = error.fix.as_ref().map(|fix| format!("{fix}, then "));
            return self.fail(&error.finding, first.unwrap_or_default() + &retry);
        }
        // A search of ours would find nothing wrong: it is not under the owner's policy,
        // and it does not set the coupler to work.
        if let Some(error) = last_error
            && matches!(
                (error.cause, &error.fix),
                (Cause::Blocked, _) | (Cause::CouplerError, Some(_))
            )
        {
            return self.report.fail_with(&self.reader.name, error, "");
        }
        if let Some(coupler) = self.reader.ble_coupler() {
            return bluetooth::examine(coupler, self.reader, status, &mut self.report);
        }
        match &self.reader.device {
            Device::Serial(port) if !self.port_is_usable(port, last_error) => return,
            _ if !self.no_strangers(status.is_some()) => return,
            _ => {}
        }
        let found = search::find(self.reader, Fixed::default());
        // It may have come up meanwhile, and then the search could not get in.
        match (self.settled_status(), found) {
            (Ok(Some(status)), _) if status.link == LinkState::Up => self.working(&status),
            (_, Ok(found)) => self.compare(&found, last_error),
            (_, Err(failure)) => self.explain(&failure),
        }
    }

    fn port_is_usable(&mut self, port: &Path, last_error: Option<&Trouble>) -> bool {
        let shown = port.display();
        let is_denied = match last_error.map(|it| it.cause) {
            // No owner runs, or one of a version that gives no cause.
            None | Some(Cause::Other) => Account::of_owner(self.host, self.reader.daemon)
                .is_some_and(|account| account.is_barred(port, READ_WRITE)),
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
                if self.no_strangers(false) {
                    let owner = Owner::of(self.reader).name();
                    let finding = format!("{owner} has no permission to open {shown}");
                    self.fail(finding, self.permission_fix(port, &file));
                }
            }
            Ok(_) => return true,
        }
        false
    }

    fn permission_fix(&self, path: &Path, port: &Metadata) -> String {
        let group = Group::from_gid(Gid::from_raw(port.gid())).ok().flatten();
        let is_pty = PTY_MAJORS.contains(&major(port.rdev()));
        let was_console = !is_pty && group.as_ref().is_some_and(|group| group.name == "tty");
        match group.filter(|_| port.gid() != 0 && (port.mode() >> 3) & READ_WRITE == READ_WRITE) {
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

    /// Whether nothing holds the device but the reader's owner, if that `is_running`.
    fn no_strangers(&mut self, is_running: bool) -> bool {
        let owner = if self.reader.daemon {
            "ccid-bridge"
        } else {
            "pcscd"
        };
        let mut holders = in_service::holders(&self.reader.device);
        let may_be_owner = |it: &Holder| it.is_named(owner) || matches!(it, Holder::User(_));
        if let Some(at) = holders.iter().position(may_be_owner).filter(|_| is_running) {
            holders.remove(at);
        }
        if !holders.is_empty() {
            self.blame(&holders);
        }
        holders.is_empty()
    }

    fn blame(&mut self, holders: &[Holder]) {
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
        self.fail(format!("{} is held by {by}", self.reader.device), fix);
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
                    return self.blame(&in_service::holders(&self.reader.device));
                }
                Cause::PermissionDenied => "run this as root",
                Cause::ConnectionRefused => hints.if_refused,
                _ => return self.report.fail_with(&self.reader.name, error, unreachable),
            },
            Failure::Silence(_) if is_serial => hints.if_port_is_silent,
            Failure::Silence(_) => {
                "check that `device` is the coupler's address and port, and restart the coupler"
            }
        };
        let may_be_new = match failure {
            Failure::Link(error) => error.cause == Cause::ConnectionRefused,
            Failure::Silence(_) => true,
        };
        let factory = may_be_new.then(|| format!("; {}", hints.last));
        let (Failure::Link(trouble) | Failure::Silence(trouble)) = failure;
        self.fail(
            &trouble.finding,
            fix.to_owned() + &factory.unwrap_or_default(),
        );
    }

    fn latency_timer(&mut self, port: &Path) {
        let Ok(number) = fs::metadata(port).map(|port| port.rdev()) else {
            return;
        };
        let (major, minor) = (major(number), minor(number));
        let file = PathBuf::from(format!(
            "/sys/dev/char/{major}:{minor}/device/latency_timer"
        ));
        let timer = fs::read_to_string(&file)
            .ok()
            .and_then(|it| it.trim().parse::<u32>().ok());
        if let Some(timer) = timer.filter(|timer| *timer > 1) {
            self.warn(
                format!("the FTDI adapter's latency timer holds each reply for up to {timer} ms"),
                format!(
                    "run `echo 1 > {}`; the driver asks for that whenever it opens the port",
                    file.display()
                ),
            );
        }
    }
}
