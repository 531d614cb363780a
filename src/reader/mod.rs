//! Runs one session on one link, and is the handle that everything above calls.
//!
//! No protocol decision is made here. A task feeds the session whenever the
//! link or the timer is ready; a blocking caller may do that itself for the
//! length of its own exchange, which saves two thread switches per APDU.

pub mod access;
mod core;
mod gate;
pub mod monitor;
mod outage;
pub mod runtime;
mod status;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;
use tokio::net::unix::pipe;
use tokio::sync::{Notify, oneshot};

pub use self::core::View;
pub use status::{LinkState, SlotState, Status};

use self::core::{Core, IoJob};
use crate::link::{Connect, PORT_LIMIT, close_port, port_call};
use crate::session::{Request, RequestError, Response, Settings, Ticket};
use gate::Gate;

/// How long a blocking caller watches the link itself. Past this, the cost of
/// a thread switch no longer shows.
const LOAN_MS: u8 = 20;
/// With the session's own limits, this ends a reader within 2 s whatever its port does.
const LAST_CLOSE_LIMIT: Duration = Duration::from_millis(400);

#[derive(Debug)]
struct Shared {
    core: Mutex<Core>,
    /// Tells the task that the core has a job for it.
    jobs: Arc<Notify>,
}

#[derive(Clone, Debug)]
pub struct Reader(Arc<Shared>);

impl Reader {
    /// Returns the handle and the task, which runs until the reader is closed.
    ///
    /// `observer` sees every change, in order, before any caller gets a result
    /// that depends on it. It runs under the reader's lock: it must be quick
    /// and must not call the reader.
    pub fn new<C: Connect, O: FnMut(&View) + Send + 'static>(
        name: &str,
        settings: Settings,
        connector: C,
        observer: O,
    ) -> io::Result<(Self, impl Future<Output = ()> + Send + use<C, O>)> {
        let jobs = Arc::new(Notify::new());
        let gate = Gate::new()?;
        let watched = gate.as_fd().try_clone_to_owned()?;
        let core = Core::new(name, settings, gate, jobs.clone(), Box::new(observer));
        let reader = Self(Arc::new(Shared {
            core: Mutex::new(core),
            jobs,
        }));
        let running = Running(reader.clone());
        let task = async move {
            // Not a pipe, but this is tokio's safe way to await any descriptor.
            let result = match pipe::Receiver::from_owned_fd_unchecked(watched) {
                Ok(gate) => running.0.run(gate, connector).await,
                Err(error) => Err(error),
            };
            if let Err(error) = result {
                tracing::error!("the reader has stopped: {error}");
            }
            drop(running);
        };
        Ok((reader, task))
    }

    /// Queues the request now. Dropping the future withdraws it, unless it has
    /// been sent already.
    pub fn request(&self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        let (ticket, response) = self.0.core.lock().submit(request);
        let mut pending = Withdraw(self.clone(), Some(ticket));
        async move {
            let response = response.await.unwrap_or(Err(RequestError::Closed));
            pending.disarm();
            response
        }
    }

    /// For threads outside any runtime.
    pub fn request_blocking(&self, request: Request) -> Response {
        let mut core = self.0.core.lock();
        let loan = core.borrow_link();
        let (_, mut response) = core.submit(request);
        if let Some(link) = loan {
            let until = Instant::now() + Duration::from_millis(LOAN_MS.into());
            while response.is_empty() && core.only_awaits_input() && Instant::now() < until {
                parking_lot::MutexGuard::unlocked(&mut core, || {
                    // Whatever ends the wait, reading the link finds out what it was.
                    let _ = poll(&mut [PollFd::new(link.as_fd(), PollFlags::POLLIN)], LOAN_MS);
                });
                core.pump();
            }
            core.return_link();
        }
        drop(core);
        match response.try_recv() {
            Ok(response) => response,
            Err(oneshot::error::TryRecvError::Closed) => Err(RequestError::Closed),
            Err(_) => response
                .blocking_recv()
                .unwrap_or(Err(RequestError::Closed)),
        }
    }

    pub fn status(&self) -> Status {
        self.0.core.lock().status()
    }

    /// Starts to power the cards down and stop the coupler. The task then ends.
    pub fn close(&self) {
        self.0.core.lock().close();
    }

    async fn run(&self, gate: pipe::Receiver, mut connector: impl Connect) -> io::Result<()> {
        let Shared { core, jobs } = &*self.0;
        loop {
            let job = core.lock().take_job();
            match job {
                Some(IoJob::Connect) => tokio::select! {
                    result = connector.connect() => core.lock().connected(result),
                    () = self.closed() => {}
                },
                Some(IoJob::Explain(cause)) => {
                    let cause = connector.last_failure().unwrap_or(cause);
                    core.lock().link_failed(cause);
                }
                Some(IoJob::ClosePort(port)) => {
                    let is_last = core.lock().is_closing();
                    let limit = if is_last {
                        LAST_CLOSE_LIMIT
                    } else {
                        PORT_LIMIT
                    };
                    close_port(port, limit).await;
                    core.lock().resume(Ok(()));
                }
                Some(IoJob::HoldReset(port, hold)) => {
                    let moved = port_call(PORT_LIMIT, move || port.hold_reset(hold)).await;
                    core.lock().resume(moved);
                }
                Some(IoJob::Exit) => return Ok(()),
                None => tokio::select! {
                    biased;
                    () = jobs.notified() => {}
                    error = self.take_turns(&gate) => return Err(error),
                },
            }
        }
    }

    async fn take_turns(&self, gate: &pipe::Receiver) -> io::Error {
        loop {
            if let Err(error) = gate.readable().await {
                return error;
            }
            let turn = gate.try_io(|| match self.0.core.lock().turn() {
                true => Err(io::ErrorKind::WouldBlock.into()),
                false => Ok(()),
            });
            if turn.is_ok() {
                // A flood on this link must not starve the others.
                tokio::task::yield_now().await;
            }
        }
    }

    async fn closed(&self) {
        while !self.0.core.lock().is_closed() {
            self.0.jobs.notified().await;
        }
    }
}

/// However the task ends, even by a panic, no caller is left waiting.
struct Running(Reader);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.0.core.lock().abandon();
    }
}

struct Withdraw(Reader, Option<Ticket>);

impl Withdraw {
    fn disarm(&mut self) {
        self.1 = None;
    }
}

impl Drop for Withdraw {
    fn drop(&mut self) {
        if let Some(ticket) = self.1 {
            self.0.0.core.lock().cancel(ticket);
        }
    }
}
