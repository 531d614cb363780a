//! Finds the framing and baud rate at which a coupler answers. It only reads
//! descriptors: the coupler is neither started nor stopped.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::ble::connector_of;
use crate::cause::{Cause, Trouble};
use crate::config::{Device, ReaderConfig};
use crate::link::{
    Link, Opener, PORT_LIMIT, Port, SerialOpener, TcpOpener, close_port, port_call, port_trouble,
};
use crate::proto::{Framing, Generation, Identity, SPRINGCORE_BAUDS};
use crate::reader::runtime::ReaderRuntime;
use crate::reader::{Callers, LinkState, Poller, Reader, View};
use crate::session::{Fault, Settings};
use crate::text::counted;
use crate::translate::ufr;
use crate::translate::{Connector, Protocol};

/// The two of §11.2, then others that a serial line may have been set to or left at.
const BAUDS: [u32; 8] = [
    38_400, 115_200, 921_600, 57_600, 19_200, 9600, 230_400, 460_800,
];
/// Only SpringCore goes faster, and it has no ASCII framing.
const FASTEST_ASCII: u32 = 230_400;
/// Garbage can leave a binary coupler in mid-frame, and deaf, for a second (§2.6.1).
const DEAF_TIME: Duration = Duration::from_millis(1050);
/// What to do about a coupler that has never been set up.
const FACTORY_MODE: &str = "a new SpringCore coupler (M519, E518, SpringPark) is not in CCID mode: \
    connect it by USB, set its register 02C0 to 02 for serial or 22 for TCP with SpringCard's \
    SpringCoreConfig, then unplug the USB cable and restart it; \
    a uFR reader is looked for only if the framing is given as ufr";
/// An owner whose link is down locks the port for each of its attempts, and
/// then leaves it alone for 2 s.
const BUSY_LIMIT: Duration = Duration::from_secs(3);
/// A uFR's owner holds the port for up to 5 s in each attempt.
const UFR_BUSY_LIMIT: Duration = Duration::from_secs(6);
/// Also lets a device server notice that its one connection is free again.
const PAUSE: Duration = Duration::from_millis(50);

/// What the user has laid down, and so is not searched for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fixed {
    pub baud: bool,
    pub framing: bool,
}

#[derive(Debug)]
pub struct Found {
    pub identity: Identity,
    /// `None` where the link has no such thing.
    pub framing: Option<Protocol>,
    pub baud: Option<u32>,
}

impl Found {
    /// The reader with the settings at which the coupler answered.
    pub fn applied_to(&self, reader: ReaderConfig) -> ReaderConfig {
        let (baud, fast_baud) = match self.baud {
            fast if self.was_left_fast() && fast != Some(reader.baud) => (reader.baud, fast),
            baud => (baud.unwrap_or(reader.baud), reader.fast_baud),
        };
        let framing = self.framing.unwrap_or(reader.framing);
        ReaderConfig {
            baud,
            fast_baud,
            framing,
            ..reader
        }
    }

    /// Whether it is a SpringCore coupler that is back at 38400 bit/s after its next restart.
    pub fn was_left_fast(&self) -> bool {
        self.identity.device.generation() == Some(Generation::SpringCore)
            && self
                .baud
                .is_some_and(|baud| SPRINGCORE_BAUDS[1..].contains(&baud))
    }
}

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slots = match self.identity.capabilities_assumed {
            true => "slots not declared".into(),
            false => counted(self.identity.capabilities.slots.into(), "slot"),
        };
        write!(f, "{}: {slots}", self.identity)?;
        self.framing
            .map_or(Ok(()), |it| write!(f, ", {} framing", it.name()))?;
        self.baud.map_or(Ok(()), |baud| write!(f, ", {baud} bit/s"))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Link(Trouble),
    /// The link opens, but no coupler answers on it.
    #[error("{0}")]
    Silence(Trouble),
}

/// Runs a future without waiting afterwards for a name lookup that hangs.
pub fn block_on<T>(future: impl Future<Output = T>) -> io::Result<T> {
    Ok(ReaderRuntime::new()?.run(future))
}

/// Tries the reader's own settings first.
pub fn find(reader: &ReaderConfig, fixed: Fixed) -> Result<Found, Failure> {
    block_on(search_each_address(reader, fixed)).map_err(internal)?
}

fn internal(error: io::Error) -> Failure {
    Failure::Link(Trouble::new(Cause::Other, error))
}

/// Where a host name has several addresses, the coupler with the reader's serial number is
/// preferred, and then the first that answers.
async fn search_each_address(reader: &ReaderConfig, fixed: Fixed) -> Result<Found, Failure> {
    let Device::Tcp { host, port } = &reader.device else {
        return search(reader, fixed).await;
    };
    let addresses = TcpOpener::new(host.clone(), *port).resolve().await;
    let addresses = addresses.map_err(Failure::Link)?;
    let mut best = None;
    for address in addresses {
        let device = Device::from(address);
        let result = search(
            &ReaderConfig {
                device,
                ..reader.clone()
            },
            fixed,
        )
        .await;
        let is_wanted = |found: &Found| {
            let pinned = reader.serial_number.as_ref();
            pinned.is_none_or(|pinned| pinned.eq_ignore_ascii_case(&found.identity.serial_number))
        };
        best = match (best, result) {
            (_, Ok(found)) if is_wanted(&found) => return Ok(found),
            (Some(Ok(other)), _) => Some(Ok(other)),
            // Silence says more than an address that cannot be reached.
            (Some(Err(silence @ Failure::Silence(_))), Err(_)) => Some(Err(silence)),
            (_, result) => Some(result),
        };
    }
    best.unwrap_or_else(|| Err(internal(ErrorKind::AddrNotAvailable.into())))
}

async fn search(reader: &ReaderConfig, fixed: Fixed) -> Result<Found, Failure> {
    // Each vendor's search keeps to its own bytes and modem lines.
    match (&reader.device, reader.framing) {
        (Device::Ble(_), _) => Ok(Found {
            identity: attempt(reader, None).await?,
            framing: None,
            baud: None,
        }),
        (_, Protocol::Ufr) => search_ufr(reader, fixed).await,
        (_, Protocol::Ccid(_)) => search_ccid(reader, fixed).await,
    }
}

async fn search_ccid(reader: &ReaderConfig, fixed: Fixed) -> Result<Found, Failure> {
    let Some(port) = reader.serial_port() else {
        return try_settings(reader, fixed, None).await;
    };
    // Once for all tries, since opening a port may reset the coupler.
    let port = open(SerialOpener::new(port)).await.map_err(Failure::Link)?;
    let found = try_settings(reader, fixed, Some(&port)).await;
    close_port(port, PORT_LIMIT).await;
    found
}

async fn open(mut opener: SerialOpener) -> Result<Arc<Port>, Trouble> {
    let give_up = Instant::now() + BUSY_LIMIT;
    loop {
        match opener.open().await {
            Err(error) if error.cause == Cause::InUse && Instant::now() < give_up => {
                tokio::time::sleep(PAUSE).await;
            }
            result => return result,
        }
    }
}

async fn try_settings(
    reader: &ReaderConfig,
    fixed: Fixed,
    port: Option<&Arc<Port>>,
) -> Result<Found, Failure> {
    let is_serial = port.is_some();
    let mut bauds = starting_with(reader.baud, &BAUDS, fixed.baud || !is_serial);
    if let Some(fast) = reader.fast_baud.filter(|fast| *fast != reader.baud) {
        bauds.retain(|baud| *baud != fast);
        bauds.insert(1, fast);
    }
    let framings = match is_serial {
        true => starting_with(
            reader.framing.session_framing(),
            &[Framing::Binary, Framing::Ascii],
            fixed.framing,
        ),
        false => starting_with(
            reader.framing.session_framing(),
            &Framing::ALL,
            fixed.framing,
        ),
    };
    let all = (bauds.iter()).flat_map(|baud| framings.iter().map(|framing| (*baud, *framing)));
    let all = all.filter(|&(baud, framing)| {
        framing != Framing::Ascii || baud <= FASTEST_ASCII || baud == reader.baud
    });
    let (mut oddity, mut listening_from) = (None, Instant::now());
    let (mut reset_line, mut is_telnet) = (reader.reset_line, false);
    // The first comes again, since another program may have left garbage for it.
    for (baud, framing) in all.clone().chain(all.take(1)) {
        if framing == Framing::Binary {
            tokio::time::sleep_until(listening_from.into()).await;
        }
        listening_from = Instant::now() + DEAF_TIME;
        let settings = ReaderConfig {
            baud,
            framing: Protocol::Ccid(framing),
            fast_baud: None,
            reset_line: reset_line.take(),
            ..reader.clone()
        };
        match attempt(&settings, port).await {
            Ok(identity) => {
                let (framing, baud) = (Some(settings.framing), is_serial.then_some(baud));
                return Ok(Found {
                    identity,
                    framing,
                    baud,
                });
            }
            Err(Failure::Silence(trouble)) => match trouble.cause {
                Cause::NoAnswer => {}
                Cause::PortHangs => return Err(Failure::Link(trouble)),
                Cause::Telnet => is_telnet = true,
                _ => {
                    oddity.get_or_insert(format!("; in the {} framing, {trouble}", framing.name()));
                }
            },
            Err(unreachable) => return Err(unreachable),
        }
        tokio::time::sleep(PAUSE).await;
    }
    if is_telnet {
        return Err(Failure::Link(Fault::Telnet.trouble()));
    }
    let tried = Vec::from_iter(framings.iter().map(|it| it.name())).join(", ");
    Err(silence(reader, &tried, &bauds, &oddity.unwrap_or_default()))
}

/// Each rate gets a connector of its own, which opens the port and sees to RTS.
async fn search_ufr(reader: &ReaderConfig, fixed: Fixed) -> Result<Found, Failure> {
    let is_serial = reader.serial_port().is_some();
    let bauds = starting_with(reader.baud, &ufr::BAUDS, fixed.baud || !is_serial);
    let give_up = Instant::now() + UFR_BUSY_LIMIT;
    for &baud in &bauds {
        let settings = ReaderConfig {
            baud,
            ..reader.clone()
        };
        let found = loop {
            match attempt(&settings, None).await {
                Err(Failure::Link(error))
                    if error.cause == Cause::InUse && Instant::now() < give_up =>
                {
                    tokio::time::sleep(PAUSE).await
                }
                found => break found,
            }
        };
        match found {
            Err(Failure::Link(error)) if error.cause == Cause::NoAnswer => {}
            found => {
                let (framing, baud) = (Some(Protocol::Ufr), is_serial.then_some(baud));
                return found.map(|identity| Found {
                    identity,
                    framing,
                    baud,
                });
            }
        }
    }
    Err(silence(reader, "ufr", &bauds, ""))
}

fn silence(reader: &ReaderConfig, framings: &str, bauds: &[u32], oddity: &str) -> Failure {
    let bauds = Vec::from_iter(bauds.iter().map(u32::to_string)).join(", ");
    let rates = reader
        .serial_port()
        .map(|_| format!(" at {bauds} bit/s"))
        .unwrap_or_default();
    let device = &reader.device;
    let finding = format!("no coupler answers on {device} (tried {framings}{rates}){oddity}");
    Failure::Silence(Trouble::new(Cause::NoAnswer, finding))
}

/// What to check when a reader's kind of device does not answer.
#[derive(Clone, Copy, Debug)]
pub struct Hints {
    pub if_refused: &'static str,
    pub if_port_is_silent: &'static str,
    /// For a device that has never been set up.
    pub last: &'static str,
}

pub fn hints(reader: &ReaderConfig) -> Hints {
    match reader.framing {
        Protocol::Ccid(_) => Hints {
            if_refused: "check that the coupler is on, and the port in `device`; couplers use 3999",
            if_port_is_silent: "check the coupler's power, that RX and TX are crossed, and that it is set to CCID mode",
            last: FACTORY_MODE,
        },
        Protocol::Ufr => Hints {
            if_refused: "check that the reader is on, and the port in `device`",
            if_port_is_silent: "check the reader's power and cable, and `baud` if its speed has been changed",
            last: "a uFR Online must be set to TCP instead of UDP, and has its readers on ports 8881 and 8882",
        },
    }
}

fn starting_with<T: Copy + PartialEq>(first: T, others: &[T], alone: bool) -> Vec<T> {
    let others = others
        .iter()
        .copied()
        .filter(|other| !alone && *other != first);
    std::iter::once(first).chain(others).collect()
}

async fn attempt(reader: &ReaderConfig, port: Option<&Arc<Port>>) -> Result<Identity, Failure> {
    let Some(port) = port else {
        let unsupported = internal(ErrorKind::Unsupported.into());
        let mut connector = connector_of(reader).ok_or(unsupported)?;
        let identity = identify_through(&mut connector, reader).await;
        connector.finish().await;
        return identity;
    };
    let (switched, baud) = (port.clone(), reader.baud);
    match port_call(move || switched.set_baud(baud)).await {
        // Not every port has every rate.
        Err(error) if error.kind() == ErrorKind::InvalidInput => {
            return Err(Failure::Silence(Fault::NoAnswer.trouble()));
        }
        switched => switched.map_err(port_trouble).map_err(Failure::Link)?,
    }
    identify(reader, Link::Serial(port.clone())).await
}

/// Connects first, to tell a link that does not open from one that is silent.
async fn identify_through(
    connector: &mut Connector,
    reader: &ReaderConfig,
) -> Result<Identity, Failure> {
    let link = connector.connect().await.map_err(Failure::Link)?;
    let identity = identify(reader, link).await;
    connector.closed().await;
    identity.map_err(|failure| connector.last_failure().map_or(failure, Failure::Silence))
}

/// One try with the reader's settings.
async fn identify(reader: &ReaderConfig, link: Link) -> Result<Identity, Failure> {
    let link = Connector::Direct(Opener::Given(Some(link)));
    let settings = Settings {
        identify_only: true,
        serial_number: None,
        fast_baud: None,
        key_file: None,
        ..reader.settings()
    };
    let failed = Arc::new(Notify::new());
    let tell = failed.clone();
    let observer = move |view: &View| {
        if view.state == LinkState::Down {
            tell.notify_one();
        }
    };
    let poller = Poller::start(Callers::Tasks).map_err(internal)?;
    let (handle, task) = Reader::new(&poller, &reader.name, settings, link, observer);
    // On success the task ends by itself, which also counts as down.
    tokio::join!(task, async {
        failed.notified().await;
        handle.close();
    });
    let status = handle.status();
    let trouble = status
        .last_error
        .unwrap_or_else(|| Fault::NoAnswer.trouble());
    (status.identity.map(Arc::unwrap_or_clone)).ok_or(Failure::Silence(trouble))
}
