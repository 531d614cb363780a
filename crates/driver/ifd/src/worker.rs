//! The thread that runs all readers and the control socket inside pcscd.
//!
//! Each channel holds a reference to it, so it lasts as long as any reader is open. It also knows
//! how many readers fit into pcscd without taking the descriptors that pcscd needs itself.

use std::io;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use nix::libc::FD_SETSIZE;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::startup::CardBudget;
use crate::reader::control_socket::{ControlServer, Orders, driver_socket};
use crate::reader::runtime::{ReaderRuntime, THREAD_NAME};
use crate::reader::{Callers, Poller};
use ccid_bridge_core::link::unix;

/// A reader takes a descriptor for its link, and two that a lookup, a key file or a query may need
/// for a moment.
const DESCRIPTORS_PER_READER: usize = 3;
/// pcscd serves up to 200 clients, and opens its own socket only after its readers.
const DESCRIPTORS_FOR_CLIENTS: usize = 224;

static CURRENT: Mutex<Weak<Worker>> = Mutex::new(Weak::new());

#[derive(Debug)]
pub struct Worker {
    pub runtime: Handle,
    pub control_server: ControlServer,
    pub poller: Poller,
    /// How many readers pcscd's descriptors have room for.
    pub capacity: usize,
    pub card_budget: Mutex<CardBudget>,
    /// Dropping the sender ends the thread.
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Worker {
    /// Returns the worker, and starts it if there is none. A new one runs `serve_orders` for as long
    /// as it lasts.
    pub fn shared<F>(serve_orders: fn(ControlServer, Orders) -> F) -> io::Result<Arc<Self>>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut current = CURRENT.lock();
        if let Some(worker) = current.upgrade() {
            return Ok(worker);
        }
        let (control_server, orders) = ControlServer::new();
        let worker = Arc::new(Self::start(control_server.clone())?);
        worker.runtime.spawn(serve_orders(control_server, orders));
        *current = Arc::downgrade(&worker);
        Ok(worker)
    }

    fn start(control_server: ControlServer) -> io::Result<Self> {
        let runtime = ReaderRuntime::new()?;
        let handle = runtime.handle();
        let _context = handle.enter();
        let poller = Poller::start(Callers::Threads)?;
        // The file is left behind, as a sign to `status` that it would see a pcscd that was running.
        let socket = driver_socket();
        match unix::listen(&socket) {
            Ok(listener) => {
                handle.spawn(control_server.clone().serve(listener));
            }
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
            control_server,
            poller,
            capacity: room_for_readers(),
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

fn room_for_readers() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).ok();
    let limit = limit.and_then(|(soft, _)| usize::try_from(soft).ok());
    let in_use = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    room(limit.unwrap_or(FD_SETSIZE), in_use)
}

/// Returns how many readers fit under a limit on descriptors, of which some are in use.
fn room(limit: usize, in_use: usize) -> usize {
    // pcscd waits with select(), which crashes on a descriptor beyond this.
    let usable = limit.min(FD_SETSIZE);
    let for_clients = DESCRIPTORS_FOR_CLIENTS.min(usable / 2);
    usable.saturating_sub(in_use + for_clients) / DESCRIPTORS_PER_READER
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_limit_holds_all_that_pcscd_allows_and_a_higher_one_no_more() {
        assert!(room(1024, 30) >= 255);
        assert_eq!(room(524_288, 30), room(1024, 30));
        assert_eq!([room(64, 14), room(64, 60)], [6, 0]);
    }
}
