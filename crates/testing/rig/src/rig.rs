//! Couplers, their configuration, pcscd and the daemon.

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use ccid_bridge::config::Config;
use ccid_bridge::control;
use ccid_bridge::pcsc::private::{CONFINEMENT, Launch, NOBODY, PrivatePcscd};
use ccid_bridge::proto::{Duplex, Framing, KeyRole};
use ccid_bridge::reader::Status;
use ccid_bridge::reader::control_socket::Owner;
use ccid_bridge::sim::{Executed, Model, Options, Place, Profile, Simulator, Stats};
use ccid_bridge::translate::Protocol;

use super::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub serial: bool,
    pub framing: Framing,
    pub duplex: Duplex,
    pub sealed: bool,
    pub is_ufr: bool,
}

macro_rules! links {
    ($($name:ident: $serial:literal, $framing:ident, $duplex:ident $(, $flag:ident)?;)+) => {
        impl Link {$(
            pub fn $name() -> Self {
                let plain = Self { serial: $serial, framing: Framing::$framing, duplex: Duplex::$duplex, sealed: false, is_ufr: false };
                Self { $($flag: true,)? ..plain }
            }
        )+}
    };
}

links! {
    binary: true, Binary, Full;
    binary_half: true, Binary, Half;
    lpcd: true, Binary, Lpcd;
    ascii: true, Ascii, Full;
    ascii_half: true, Ascii, Half;
    tcp: false, Tcp, Full;
    tcp_half: false, Tcp, Half;
    binary_over_tcp: false, Binary, Full;
    ascii_over_tcp: false, Ascii, Full;
    tcp_over_serial: true, Tcp, Full;
    sealed_binary: true, Binary, Full, sealed;
    sealed_tcp: false, Tcp, Full, sealed;
    ufr: true, Binary, Full, is_ufr;
    ufr_over_tcp: false, Binary, Full, is_ufr;
}

impl Link {
    pub fn echo_atr(self) -> Vec<u8> {
        hex(if self.is_ufr {
            "3B 80 80 01 01"
        } else {
            ECHO_ATR
        })
    }

    pub fn protocol(self) -> Protocol {
        if self.is_ufr {
            Protocol::Ufr
        } else {
            Protocol::Ccid(self.framing)
        }
    }
}

/// Any user can read it, since pcscd may run as another.
pub fn key_file() -> PathBuf {
    folder().join("test.key")
}

/// Which process owns the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    InPcscd,
    InDaemon,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub link: Link,
    pub mode: Mode,
}

impl Setup {
    pub fn in_pcscd(link: Link) -> Self {
        Self {
            link,
            mode: Mode::InPcscd,
        }
    }

    pub fn in_daemon(link: Link) -> Self {
        Self {
            link,
            mode: Mode::InDaemon,
        }
    }

    pub fn coupler(self, name: &str) -> Coupler {
        self.coupler_with(name, |_| {})
    }

    /// A serial one hears only a port that is set to its rate.
    pub fn model(self, name: &str, model: Model) -> Coupler {
        self.coupler_with(name, |options| {
            options.profile = Profile::of(model, self.link.framing);
            options.baud = self.link.serial.then_some(38_400);
        })
    }

    pub fn coupler_with(self, name: &str, adjust: impl FnOnce(&mut Options)) -> Coupler {
        let place = match self.link.serial {
            true => Place::Pty {
                link: Some(folder().join(name)),
                mode: Some(0o666),
            },
            false => Place::Tcp((Ipv4Addr::LOCALHOST, 0).into()),
        };
        let mut options = Options {
            profile: Profile::speaking(self.link.protocol()),
            place,
            baud: None,
        };
        if self.link.sealed {
            options.profile.identity.device =
                Profile::of(Model::M519, self.link.framing).identity.device;
            options.profile.key = Some((KeyRole::User, key(KEY)));
            write_public("test.key", KEY);
        }
        adjust(&mut options);
        let simulator = Simulator::start(options).unwrap();
        Coupler {
            name: name.into(),
            device: simulator.device(),
            setup: self,
            simulator,
        }
    }

    /// One coupler with a card in it, a running rig, and a client of that reader.
    pub fn with_card(self) -> (Coupler, Rig, Client) {
        let coupler = self.coupler("reader");
        coupler.order("insert");
        let rig = Rig::start(&coupler.table());
        let client = rig.client("reader", 0);
        client.await_card();
        (coupler, rig, client)
    }
}

#[derive(Debug)]
pub struct Coupler {
    pub name: String,
    pub device: String,
    setup: Setup,
    simulator: Simulator,
}

impl Coupler {
    /// Its `[reader.NAME]` table. More keys may be appended.
    pub fn table(&self) -> String {
        let Setup { link, mode } = self.setup;
        let key = link
            .sealed
            .then(|| format!("key_file = {:?}\n", key_file()));
        format!(
            "[reader.{}]\ndevice = \"{}\"\nframing = \"{}\"\nduplex = \"{}\"\ndaemon = {}\n{}",
            self.name,
            self.device,
            link.protocol().name(),
            link.duplex.name(),
            mode == Mode::InDaemon,
            key.unwrap_or_default(),
        )
    }

    /// Gives an order as `ccid-bridge simulate` takes it. For a card, the answer is its UID.
    #[track_caller]
    pub fn order(&self, line: &str) -> String {
        self.simulator.command(line).unwrap()
    }

    pub fn baud(&self) -> Option<u64> {
        self.order("status").parse::<serde_json::Value>().unwrap()["baud"].as_u64()
    }

    pub fn stats(&self) -> Stats {
        self.with(|coupler, _| coupler.stats())
    }

    pub fn journal(&self) -> Vec<Executed> {
        self.with(|coupler, _| coupler.take_journal())
    }

    pub fn is_powered(&self, slot: u8) -> bool {
        self.with(move |coupler, _| coupler.card_status(slot))
            == ccid_bridge::proto::CardStatus::Active
    }
}

impl Deref for Coupler {
    type Target = Simulator;

    fn deref(&self) -> &Simulator {
        &self.simulator
    }
}

pub fn reader_conf_entry(name: &str, device: &str, library: &Path) -> String {
    format!(
        "FRIENDLYNAME \"{name}\"\nDEVICENAME {device}\nLIBPATH {}\n",
        library.display()
    )
}

#[derive(Debug)]
pub struct Rig {
    pub config: Config,
    /// For both pcscd and the daemon.
    pub environment: Vec<(OsString, OsString)>,
    pub pcscd_arguments: Vec<String>,
    pub pcscd: Option<PrivatePcscd>,
    pub daemon: Option<Background>,
}

impl Rig {
    /// Writes the configuration and a reader.conf for its good readers, and starts nothing.
    pub fn prepare(tables: &str) -> Self {
        write_public("libccid_bridge.so", std::fs::read(built_library()).unwrap());
        let mut rig = Self {
            config: Config::default(),
            environment: Vec::new(),
            pcscd_arguments: Vec::new(),
            pcscd: None,
            daemon: None,
        };
        rig.configure(tables);
        let entry = |reader: &ccid_bridge::config::ReaderConfig| {
            (reader.pcsc_name(), format!("ccid-bridge:{}", reader.name))
        };
        rig.list(&rig.config.readers.iter().map(entry).collect::<Vec<_>>());
        rig
    }

    /// Also starts the daemon, if any reader needs it, and pcscd.
    pub fn start(tables: &str) -> Self {
        let mut rig = Self::prepare(tables);
        rig.start_all();
        rig
    }

    /// Rewrites the configuration file.
    pub fn configure(&mut self, tables: &str) {
        let runtime_dir = folder().join("run");
        let head = format!("runtime_dir = {runtime_dir:?}\nallow_users = [{NOBODY}]\n");
        self.config = Config::load(&write_public("config.toml", head + tables)).unwrap();
    }

    /// Rewrites reader.conf with these FRIENDLYNAMEs and DEVICENAMEs.
    pub fn list(&self, readers: &[(impl AsRef<str>, impl AsRef<str>)]) {
        let entries = readers.iter().map(|(name, device)| {
            reader_conf_entry(name.as_ref(), device.as_ref(), &self.library())
        });
        write_public("reader.conf", entries.collect::<String>());
    }

    /// Compiles a stand-in for some of the C library, for pcscd and the daemon.
    pub fn preload(&mut self, name: &str, source: &str) {
        let shim = compile_library(name, source, &["-ldl", "-pthread"]);
        self.environment.push(("LD_PRELOAD".into(), shim.into()));
    }

    pub fn library(&self) -> PathBuf {
        folder().join("libccid_bridge.so")
    }

    pub fn start_all(&mut self) {
        if self.config.readers.iter().any(|reader| reader.daemon) {
            self.start_daemon();
        }
        self.start_pcscd();
    }

    /// Returns once it listens.
    pub fn start_daemon(&mut self) {
        let log = || std::fs::read_to_string(folder().join("daemon.log")).unwrap_or_default();
        let starts = log().matches("readers served").count();
        let mut command = Background::command(PROGRAM);
        command.arg("serve").envs(self.environment.clone());
        self.daemon = Some(Background::spawn("daemon", &mut command));
        eventually("the daemon is ready", || {
            log().matches("readers served").count() > starts
        });
    }

    /// Started by root, pcscd runs as another user.
    pub fn start_pcscd(&mut self) {
        self.pcscd = None;
        let launch = Launch {
            confinement: write_public("confine.so", CONFINEMENT),
            log: folder().join("pcscd.log"),
            user: nix::unistd::geteuid().is_root().then_some(NOBODY),
            reader_conf: folder().join("reader.conf"),
            environment: self.environment.clone(),
            arguments: self.pcscd_arguments.clone(),
        };
        // This is the driver's /run/pcscd.
        let own_folder = folder().join("pcscd");
        std::fs::create_dir_all(&own_folder).unwrap();
        std::os::unix::fs::chown(&own_folder, launch.user, None).unwrap();
        std::fs::set_permissions(own_folder, PermissionsExt::from_mode(0o755)).unwrap();
        let socket = super::socket_in(&folder());
        let _ = std::fs::remove_file(&socket);
        let listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
        let anyone = PermissionsExt::from_mode(0o666);
        std::fs::set_permissions(socket, anyone).unwrap();
        self.pcscd = Some(launch.start(listener).unwrap());
    }

    pub fn pcscd(&mut self) -> &mut PrivatePcscd {
        self.pcscd.as_mut().unwrap()
    }

    pub fn daemon(&mut self) -> &mut Background {
        self.daemon.as_mut().unwrap()
    }

    /// The log of the process that owns the links.
    pub fn log(&self) -> String {
        match &self.daemon {
            Some(daemon) => daemon.log(),
            None => self.pcscd.as_ref().unwrap().log(),
        }
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says \"{text}\""), || {
            self.log().contains(text)
        });
    }

    #[track_caller]
    pub fn await_pcscd_log(&mut self, text: &str) {
        eventually(&format!("pcscd's log says \"{text}\""), || {
            self.pcscd().log().contains(text)
        });
    }

    /// What `ccid-bridge status` would show, once the reader's owner runs.
    pub fn status(&self, name: &str) -> Status {
        let reader = self.config.reader(name).unwrap();
        let owner = if reader.daemon {
            Owner::Daemon
        } else {
            Owner::Driver
        };
        let mut status = None;
        eventually("the reader has a status", || {
            status = control::query(owner, &self.config, &reader.device).unwrap();
            status.is_some()
        });
        status.unwrap()
    }

    pub fn client(&self, name: &str, slot: u8) -> Client {
        Client::new(name, slot)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if let Some(pcscd) = self.pcscd.as_ref().filter(|_| std::thread::panicking()) {
            eprintln!("--- pcscd.log\n{}", pcscd.log());
        }
    }
}
