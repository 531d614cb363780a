//! A simulated coupler on a thread of its own, and the handle that gives it orders.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::server::{Job, Server};
use super::{Coupler, Options, Order};

/// A running simulator. Dropping it stops the coupler and removes its link.
#[derive(Debug)]
pub struct Simulator {
    jobs: mpsc::Sender<Job>,
    wake: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

impl Simulator {
    pub fn start(options: Options) -> io::Result<Self> {
        let server = Server::new(options)?;
        let wake = Arc::new(EventFd::from_flags(
            EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
        )?);
        let (jobs, inbox) = mpsc::channel();
        let woken = wake.clone();
        let thread = std::thread::Builder::new()
            .name("simulator".into())
            .spawn(move || server.run(&woken, &inbox))?;
        Ok(Self {
            jobs,
            wake,
            thread: Some(thread),
        })
    }

    /// What a reader's `device` must be to reach this coupler.
    pub fn device(&self) -> String {
        self.call(|server| server.device())
    }

    /// Carries out one line of the command language, and returns its answer.
    pub fn command(&self, line: &str) -> Result<String, String> {
        self.carry_out(line.parse()?)
    }

    /// Whether a host could talk to the coupler now.
    pub fn can_be_reached(&self) -> bool {
        self.call(|server| server.can_be_reached())
    }

    pub fn carry_out(&self, order: Order) -> Result<String, String> {
        self.call(move |server| order.carry_out(server))
    }

    /// The APDUs that its cards' scripts did not expect.
    pub fn surprises(&self) -> Vec<String> {
        self.call(|server| server.coupler.surprises.all())
    }

    /// Gives `job` the coupler and the time.
    pub fn with<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Coupler, Instant) -> T + Send + 'static,
    ) -> T {
        self.call(|server| job(&mut server.coupler, Instant::now()))
    }

    /// Returns once whatever the job made the coupler say is on its way.
    pub(super) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Server) -> T + Send + 'static,
    ) -> T {
        let (done, result) = mpsc::channel();
        self.post(Box::new(move |server| {
            let value = job(server);
            server.deliver(Instant::now());
            let _ = done.send(value);
        }));
        result.recv().expect("the simulator's thread has panicked")
    }

    fn post(&self, job: Job) {
        if self.jobs.send(job).is_ok() {
            let _ = self.wake.write(1);
        }
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.post(Box::new(|server| server.running = false));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
