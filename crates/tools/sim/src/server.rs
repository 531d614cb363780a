//! The loop that runs a simulated coupler on a port.
//!
//! It sleeps in `ppoll` rather than in tokio, whose millisecond timers are too
//! coarse to pace bytes.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::EventFd;

use super::fault::NOISE;
use super::line::{Line, Pace};
use super::port::{Place, Port};
use super::{ClientId, Coupler, Output, Profile};

/// What bytes at another rate become: for a coupler, the start of a frame that never ends.
const GARBAGE: Bytes = Bytes::from_static(&[0xCD, 0x00, 0xF8]);
const FULL_BUFFER_RETRY: Duration = Duration::from_millis(5);
/// Lets a host read the last bytes, which closing a pseudo-terminal would discard.
const PTY_LINGER: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Options {
    pub profile: Profile,
    pub place: Place,
    /// Paces both directions. On a pseudo-terminal, a host at another speed is not understood.
    pub baud: Option<u32>,
}

#[derive(Debug)]
struct Connection {
    fd: OwnedFd,
    inbound: Line,
    outbound: Line,
    close_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Server {
    pub coupler: Coupler,
    port: Port,
    connections: BTreeMap<ClientId, Connection>,
    first_baud: Option<u32>,
    pub baud: Option<u32>,
    pub echo: bool,
    pub trickle: bool,
    pub running: bool,
}

pub(super) type Job = Box<dyn FnOnce(&mut Server) + Send>;

impl Server {
    pub fn new(options: Options) -> io::Result<Self> {
        let mut server = Self {
            coupler: Coupler::new(options.profile),
            port: Port::new(options.place)?,
            connections: BTreeMap::new(),
            first_baud: options.baud,
            baud: options.baud,
            echo: false,
            trickle: false,
            running: true,
        };
        server.plug()?;
        Ok(server)
    }

    pub fn device(&self) -> String {
        self.port.device()
    }

    pub fn is_serial(&self) -> bool {
        matches!(self.port, Port::Pty { .. })
    }

    pub fn can_be_reached(&self) -> bool {
        self.port.is_plugged() && !self.coupler.frozen
    }

    pub fn plug(&mut self) -> io::Result<()> {
        let master = self.port.plug()?;
        master.into_iter().for_each(|master| self.attach(master));
        Ok(())
    }

    pub fn unplug(&mut self) {
        self.port.unplug();
        for client in std::mem::take(&mut self.connections).into_keys() {
            self.coupler.disconnect(client);
        }
    }

    fn attach(&mut self, fd: OwnedFd) {
        let connection = Connection {
            fd,
            inbound: Line::default(),
            outbound: Line::default(),
            close_at: None,
        };
        self.connections
            .insert(self.coupler.connect(Instant::now()), connection);
    }

    pub fn run(mut self, wake: &EventFd, jobs: &mpsc::Receiver<Job>) {
        // The usual 50 µs would show as a slower wire.
        let _ = nix::sys::prctl::set_timerslack(1);
        while self.running {
            let (woken, caller, readable) = self.sleep(wake);
            let now = Instant::now();
            readable
                .into_iter()
                .for_each(|client| self.read(now, client));
            if let Some(stream) = caller.then(|| self.port.accept()).flatten() {
                self.attach(stream);
            }
            self.deliver(now);
            if woken {
                let _ = wake.read();
                jobs.try_iter().for_each(|job| job(&mut self));
            }
        }
    }

    /// Returns whether a job waits, whether a host calls, and who has sent bytes.
    fn sleep(&self, wake: &EventFd) -> (bool, bool, Vec<ClientId>) {
        let connections = self.connections.values();
        let times = connections.clone().flat_map(|it| {
            [
                it.inbound.next_arrival(),
                it.outbound.next_arrival().or(it.close_at),
            ]
        });
        let next = times.chain([self.coupler.poll_timeout()]).flatten().min();
        let timeout = next.map(|at| at.saturating_duration_since(Instant::now()).into());

        let fds = connections
            .map(|it| it.fd.as_fd())
            .chain([wake.as_fd()])
            .chain(self.port.listener());
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // After a signal nothing is ready, and the loop comes round again.
        let _ = ppoll(&mut fds, timeout, None);
        let mut ready = fds.iter().map(|fd| fd.any().unwrap_or(true));
        let clients = self.connections.keys().zip(ready.by_ref());
        let readable = clients
            .filter(|(_, ready)| *ready)
            .map(|(client, _)| *client)
            .collect();
        (
            ready.next() == Some(true),
            ready.next() == Some(true),
            readable,
        )
    }

    fn pace(&self) -> Pace {
        self.baud.map_or(Pace::INSTANT, Pace::baud)
    }

    fn rates_agree(&self) -> bool {
        self.baud.is_none() || self.port.host_baud().or(self.baud) == self.baud
    }

    fn read(&mut self, now: Instant, client: ClientId) {
        let (understood, pace) = (self.rates_agree(), self.pace());
        let Some(connection) = self.connections.get_mut(&client) else {
            return;
        };
        let mut buffer = [0; 4096];
        match nix::unistd::read(&connection.fd, &mut buffer) {
            Ok(count @ 1..) if understood => {
                connection
                    .inbound
                    .push(now, Bytes::copy_from_slice(&buffer[..count]), pace);
            }
            Ok(1..) => connection.inbound.push(now, GARBAGE, pace),
            Err(Errno::EAGAIN | Errno::EINTR) => {}
            _ => self.hang_up(client),
        }
    }

    fn hang_up(&mut self, client: ClientId) {
        self.connections.remove(&client);
        self.coupler.disconnect(client);
        if self.is_serial() {
            self.unplug();
            if let Err(error) = self.plug() {
                tracing::error!("cannot make a new pseudo-terminal: {error}");
            }
        }
    }

    /// Moves every byte whose time has come.
    pub fn deliver(&mut self, now: Instant) {
        for client in self.connections.keys().copied().collect::<Vec<_>>() {
            while let Some(connection) = self.connections.get_mut(&client)
                && let Some((at, bytes)) = connection.inbound.pop(now)
            {
                if self.echo {
                    connection.outbound.push(at, bytes.clone(), Pace::INSTANT);
                }
                // At the time of arrival, so that waking late does not slow the wire.
                self.coupler.receive(at, client, &bytes);
                self.queue_output(at);
            }
        }
        if self.coupler.poll_timeout().is_some_and(|at| at <= now) {
            self.coupler.handle_timeout(now);
        }
        self.queue_output(now);
        let ended = self
            .connections
            .iter_mut()
            .filter_map(|(id, it)| it.write(now).then_some(*id));
        ended
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|client| self.hang_up(client));
    }

    fn queue_output(&mut self, now: Instant) {
        let linger = if self.is_serial() {
            PTY_LINGER
        } else {
            Duration::ZERO
        };
        while let Some(output) = self.coupler.poll_output() {
            match output {
                Output::Send(client, bytes) => {
                    let pace = if self.trickle {
                        Pace::TRICKLE
                    } else {
                        self.pace()
                    };
                    let bytes = if self.rates_agree() {
                        bytes
                    } else {
                        NOISE.into()
                    };
                    if let Some(connection) = self.connections.get_mut(&client) {
                        connection.outbound.push(now, bytes, pace);
                    }
                }
                Output::Close(client) => {
                    if let Some(connection) = self.connections.get_mut(&client) {
                        connection.close_at = Some(now + linger);
                    }
                }
                // A line with no rate stays without one.
                Output::Baud(baud) => {
                    self.baud = self.first_baud.map(|first| baud.unwrap_or(first))
                }
            }
        }
    }
}

impl Connection {
    /// Returns whether the connection has ended.
    fn write(&mut self, now: Instant) -> bool {
        while let Some((_, mut bytes)) = self.outbound.pop(now) {
            match nix::unistd::write(&self.fd, &bytes) {
                Ok(count) => drop(bytes.split_to(count)),
                Err(Errno::EAGAIN | Errno::EINTR) => {}
                Err(_) => return true,
            }
            if !bytes.is_empty() {
                self.outbound.retry(now + FULL_BUFFER_RETRY, bytes);
            }
        }
        self.outbound.next_arrival().is_none() && self.close_at.is_some_and(|at| at <= now)
    }
}
