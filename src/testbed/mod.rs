//! Simulated couplers as the readers of a private pcscd, through the real driver.
//! It needs no privilege, and keeps nothing on disk.

mod reader;
mod remote;
mod request;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::mpsc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;

pub use reader::Reader;
pub use remote::{ORDERS_VARIABLE, send, serve};
pub use request::Request;

use crate::config::{self, Config, DEVICENAME_PREFIX};
use crate::pcsc::private::{Alias, CONFINEMENT, Launch, PrivatePcscd};
use crate::proto::Escapes;
use crate::system::{self, library, reader_conf};
use request::Wish;

#[derive(Debug)]
struct Pcscd {
    socket: Alias,
    /// Dropping the sender ends the thread whose end would kill pcscd.
    running: Option<(PrivatePcscd, mpsc::Sender<()>)>,
}

#[derive(Debug)]
pub struct Testbed {
    pub readers: Vec<Reader>,
    launch: Launch,
    pcscd: Mutex<Pcscd>,
    /// The configuration, for `status` and the like as much as for the driver.
    pub config: PathBuf,
    _files: Vec<Alias>,
}

impl Testbed {
    /// `socket` is from `private::own_socket`. `await_ready` tells whether pcscd works.
    pub fn start(socket: Alias, readers: Vec<Reader>, escapes: Escapes) -> Result<Self> {
        let mut files = Vec::new();
        let mut file = |name: &str, contents: &[u8]| -> Result<PathBuf> {
            let made = Alias::holding(name, contents).context("cannot make a file in memory")?;
            Ok(files.push_mut(made).path())
        };
        let tables = String::from_iter(readers.iter().map(|reader| reader.table(escapes)));
        let config = file("config.toml", tables.as_bytes())?;
        if let Some(problem) = Config::load(&config)?.problems.first() {
            bail!("the driver cannot use such a reader: {}", problem.message);
        }
        let library = file(library::FILE_NAME, library::CONTENTS)?;
        let library = reader_conf::libpath(&library)?;
        let entry = |Reader { config, .. }: &Reader| {
            let device = format!("{DEVICENAME_PREFIX}{}", config.name);
            reader_conf::entry(&config.pcsc_name(), &device, library)
        };
        let entries = String::from_iter(readers.iter().map(entry));
        let launch = Launch {
            reader_conf: file("reader.conf", entries.as_bytes())?,
            log: file("pcscd.log", b"")?,
            confinement: file("confine.so", CONFINEMENT)?,
            environment: vec![(config::PATH_VARIABLE.into(), OsString::from(&config))],
            arguments: Vec::new(),
            user: None,
        };
        let running = None;
        let testbed = Self {
            readers,
            launch,
            pcscd: Mutex::new(Pcscd { socket, running }),
            config,
            _files: files,
        };
        testbed.start_pcscd()?;
        Ok(testbed)
    }

    fn start_pcscd(&self) -> Result<()> {
        let mut pcscd = self.pcscd.lock();
        pcscd.running = None;
        let listener = pcscd.socket.listen().context("cannot make a socket")?;
        let ((done, started), (lease, end)) = (mpsc::channel(), mpsc::channel());
        let launch = self.launch.clone();
        std::thread::spawn(move || {
            let _ = done.send(launch.start(listener));
            end.recv()
        });
        pcscd.running = Some((started.recv()??, lease));
        Ok(())
    }

    /// Returns once pcscd shows every reader and its cards.
    pub fn await_ready(&self) -> Result<()> {
        let ready = self.readers.iter().try_for_each(Reader::await_listing);
        ready.map_err(|error| {
            let slots: usize = self
                .readers
                .iter()
                .map(|reader| usize::from(reader.slots))
                .sum();
            let limit = system::pcscd::Pcscd::find().slot_limit;
            match limit.filter(|limit| slots > *limit) {
                Some(limit) => {
                    anyhow!("{error:#}; this pcscd holds {limit} slots in all, not {slots}")
                }
                None => anyhow!("{error:#}; pcscd's log:\n{}", self.log().trim_end()),
            }
        })
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.launch.log).unwrap_or_default()).into()
    }

    pub fn carry_out(&self, request: Request) -> Result<String> {
        let Wish::Coupler(order) = request.wish else {
            self.start_pcscd()?;
            return self.await_ready().map(|()| String::new());
        };
        let [reader] = Reader::choose(&self.readers, request.reader.as_deref())?[..] else {
            bail!("choose one with --reader: {}", Reader::list(&self.readers));
        };
        // A card is in one place at a time.
        if let Some(insertion) = order.insertion().cloned() {
            let known = reader
                .simulator
                .with(move |coupler, _| insertion.known_card(coupler));
            if let Some(pocket) = known.map_err(anyhow::Error::msg)? {
                for holder in &self.readers {
                    holder.give_up(pocket.clone())?;
                }
            }
        }
        reader.carry_out(order)
    }

    /// Ends pcscd. It fails if a script has met an APDU that it did not expect.
    pub fn finish(&self) -> Result<()> {
        self.pcscd.lock().running = None;
        let surprises = self.readers.iter().flat_map(|it| it.simulator.surprises());
        let surprises = Vec::from_iter(surprises);
        ensure!(surprises.is_empty(), "{}", surprises.join("\n"));
        Ok(())
    }
}
