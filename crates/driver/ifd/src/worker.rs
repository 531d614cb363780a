//! The one thread that the driver adds to pcscd. It lasts as long as any reader is open.

use std::io;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::descriptors;
use super::startup::CardBudget;
use crate::reader::monitor::{Monitor, Orders, driver_socket};
use crate::reader::runtime::{ReaderRuntime, THREAD_NAME};
use crate::reader::{Callers, Poller};
use ccid_bridge_core::link::unix;

static CURRENT: Mutex<Weak<Worker>> = Mutex::new(Weak::new());

#[derive(Debug)]
pub struct Worker {
    pub runtime: Handle,
    pub monitor: Monitor,
    pub poller: Poller,
    /// How many readers pcscd's descriptors have room for.
    pub capacity: usize,
    pub card_budget: Mutex<CardBudget>,
    /// Dropping the sender ends the thread.
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Worker {
    /// A new one runs `obey` for as long as it lasts.
    pub fn shared<F>(obey: fn(Monitor, Orders) -> F) -> io::Result<Arc<Self>>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut current = CURRENT.lock();
        if let Some(worker) = current.upgrade() {
            return Ok(worker);
        }
        let (monitor, orders) = Monitor::new();
        let worker = Arc::new(Self::start(monitor.clone())?);
        worker.runtime.spawn(obey(monitor, orders));
        *current = Arc::downgrade(&worker);
        Ok(worker)
    }

    fn start(monitor: Monitor) -> io::Result<Self> {
        let runtime = ReaderRuntime::new()?;
        let handle = runtime.handle();
        let _context = handle.enter();
        let poller = Poller::start(Callers::Threads)?;
        // The file is left behind, as a sign to `status` that it would see a pcscd that was running.
        let socket = driver_socket();
        match unix::listen(&socket) {
            Ok(listener) => drop(handle.spawn(monitor.clone().serve(listener))),
            Err(error) => tracing::warn!(
                "cannot listen on {}, so `status` and `apply` cannot reach this pcscd: {error}",
                socket.display()
            ),
        }
        let (stop, stopped) = oneshot::channel::<()>();
        let thread = std::thread::Builder::new()
            .name(THREAD_NAME.into())
            .spawn(move || drop(runtime.run(stopped)))?;
        Ok(Self {
            runtime: handle.clone(),
            monitor,
            poller,
            capacity: descriptors::room_for_readers(),
            card_budget: Mutex::new(CardBudget::FULL),
            thread: Some((stop, thread)),
        })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            // The panic hook has logged a panic already.
            let _ = thread.join();
        }
        crate::logging::release();
    }
}
