//! Runs one session on one link. [`Reader`] is the handle that the driver and the daemon call.
//!
//! No protocol decision is made here. The session and the link are in a `Core`, behind a lock. Each
//! reader has a task, which feeds the session whenever the link or the timer is ready, and does the
//! jobs that take time, such as connecting. A blocking caller may read the link itself for the
//! length of its own exchange, which saves two thread switches per APDU.
//!
//! # Locks
//!
//! A thread takes at most one reader's `Core`, and never holds it across an `await` or a call that
//! can block. Under it come the observer's locks, the poller's, a `MemoryPipe`'s and the log's. Whoever
//! holds one of those does not call a reader, or drop a request's future, which withdraws the request.
//!
//! # Drops
//!
//! A link closes when its last clone is dropped, and a serial port can take seconds for that.
//!
//! 1. The core takes the link out of the poller, hands a port to the task as a job, and suspends its events.
//! 2. A `BorrowedLink` gives its clone back. The task gets no job before that, so the job's clone is
//!    the last.
//! 3. The task drops the port on a helper thread.
//! 4. The events resume. Only now does a caller learn that its request has failed.

pub mod access;
mod borrowed_link;
mod card_watch;
pub mod control_socket;
mod core;
pub mod history;
pub mod key_pause;
mod key_source;
pub mod managed;
mod poller;
pub mod runtime;
pub mod state_file;
mod status;
pub mod trace;
mod weakness;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};

pub use self::core::View;
pub use poller::{Callers, Poller};
pub use status::{LinkState, SlotState, Status};
pub use weakness::Weakness;

use self::core::{Core, IoJob};
use crate::link::{PORT_LIMIT, close_port, port_call};
use crate::session::{Request, RequestError, Response, Session, Settings, Ticket};
use crate::translate::ufr::Remarks;
use crate::translate::{Connector, PowerState};
use borrowed_link::BorrowedLink;
use key_source::KeySource;
use poller::Wakeup;
use trace::{Record, Shown};

/// With the session's own limits, this ends a reader within 2 s whatever its port does.
const LAST_CLOSE_LIMIT: Duration = Duration::from_millis(400);

#[derive(Debug)]
struct Shared {
    core: Mutex<Core>,
    /// Wakes the task for a job from the core, for input on the link, or for the alarm.
    wakeup: Arc<Wakeup>,
    /// The battery and the sleep of a Bluetooth coupler, as its translator reports them.
    power: Option<Arc<Mutex<PowerState>>>,
    /// This is notified each time that the observer is shown a change.
    changed: Arc<Notify>,
}

/// The handle of one reader. Clones refer to the same reader.
#[derive(Clone, Debug)]
pub struct Reader(Arc<Shared>);

impl Reader {
    /// Returns the handle and the task, which runs until the reader is closed.
    ///
    /// `observer` sees every change, in order, before any caller gets a result
    /// that depends on it. It runs under the reader's lock: it must be quick
    /// and must not call the reader.
    pub fn new<O: FnMut(&View) + Send + 'static>(
        poller: &Poller,
        name: &str,
        settings: Settings,
        mut connector: Connector,
        mut observer: O,
    ) -> (Self, impl Future<Output = ()> + Send + use<O>) {
        let registration = poller.register();
        let key = settings.key_file.clone().map(KeySource::new);
        let wakeup = registration.wakeup.clone();
        let changed = Arc::new(Notify::new());
        let change = changed.clone();
        let observer = move |view: &View| {
            observer(view);
            change.notify_one();
        };
        let core = Mutex::new(Core::new(name, settings, registration, Box::new(observer)));
        let reader = Self(Arc::new(Shared {
            core,
            power: connector.power(),
            wakeup,
            changed,
        }));
        let guard = AbandonOnDrop {
            reader: reader.clone(),
        };
        let task = async move {
            guard.reader.run(&mut connector, key).await;
            drop(guard);
            connector.finish().await;
        };
        (reader, task)
    }

    /// Queues the request now. Dropping the future withdraws it, unless it has
    /// been sent already.
    pub fn request(&self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        let (ticket, response) = self.0.core.lock().submit(request);
        let mut guard = CancelOnDrop {
            reader: self.clone(),
            ticket: Some(ticket),
        };
        async move {
            let response = response.await.unwrap_or(Err(RequestError::Closed));
            guard.disarm();
            response
        }
    }

    /// Makes a request and waits for its response. It is for threads outside any runtime.
    pub fn request_blocking(&self, request: Request) -> Response {
        let mut response = BorrowedLink::take(&self.0.core).request(request);
        match response.try_recv() {
            Ok(response) => response,
            Err(oneshot::error::TryRecvError::Closed) => Err(RequestError::Closed),
            Err(_) => response
                .blocking_recv()
                .unwrap_or(Err(RequestError::Closed)),
        }
    }

    pub fn status(&self) -> Status {
        let power = self.0.power.as_ref().map(|power| *power.lock());
        let PowerState { battery, asleep } = power.unwrap_or_default();
        Status {
            battery,
            asleep,
            ..self.0.core.lock().status()
        }
    }

    /// Returns a stream of all that crosses the link from now on, until the receiver is dropped.
    pub fn trace(&self, shown: Shown) -> mpsc::Receiver<Record> {
        self.0.core.lock().trace(shown)
    }

    /// Says that `doctor` may hold the device for this long, which is no new cause of an outage.
    pub fn expect_probe(&self, time: Duration) {
        self.0.core.lock().recorder().expect_probe(time);
    }

    /// Ends the pause that follows a refused key.
    pub fn retry_key(&self) {
        self.0.core.lock().with_session(Session::retry_key);
    }

    /// Starts to power the cards down and stop the coupler. The task then ends.
    pub fn close(&self) {
        self.0.core.lock().close();
    }

    /// The task's loop. It does the core's jobs first, then gives the core a turn, and then sleeps.
    async fn run(&self, connector: &mut Connector, mut key: Option<KeySource>) {
        let Shared { core, wakeup, .. } = &*self.0;
        let shared = self.0.clone();
        let on_remark = move |remark| shared.core.lock().remark(remark);
        connector.send_remarks_to(Remarks(Arc::new(on_remark)));
        let mut needs_turn = false;
        // How often the link had come up when the last attempt to connect began.
        let mut times_up = 0;
        loop {
            let job = core.lock().take_job();
            // A job may have used up a wake-up while it waited, so a turn follows each job.
            needs_turn |= job.is_some();
            match job {
                Some(IoJob::Connect) => {
                    let status = core.lock().status();
                    let count = status.reconnections + u64::from(status.identity.is_some());
                    let last_attempt_failed = count == times_up;
                    if last_attempt_failed {
                        connector.pass_over_address();
                    }
                    times_up = count;
                    tokio::select! {
                        () = self.connect(connector, key.as_mut()) => {}
                        () = self.closed() => {}
                    }
                }
                Some(IoJob::ReportFailure(cause)) => {
                    let cause = connector.last_failure().unwrap_or(cause);
                    core.lock().link_failed(cause);
                }
                Some(IoJob::ClosePort(port)) => {
                    close_port(port, self.close_limit()).await;
                    core.lock().resume(Ok(()));
                }
                Some(IoJob::AwaitRelay) => {
                    let _ = tokio::time::timeout(self.close_limit(), connector.closed()).await;
                    core.lock().resume(Ok(()));
                }
                Some(IoJob::HoldReset(port, hold)) => {
                    let moved = port_call(move || port.hold_reset(hold)).await;
                    core.lock().resume(moved);
                }
                Some(IoJob::SetBaud(port, baud)) => {
                    let set = port_call(move || port.set_baud(baud)).await;
                    core.lock().resume_or_fail(set);
                }
                Some(IoJob::Exit) => return,
                None if needs_turn => {
                    needs_turn = core.lock().turn();
                    if needs_turn {
                        // A flood on this link must not starve the others.
                        tokio::task::yield_now().await;
                    }
                }
                None => {
                    wakeup.notify.notified().await;
                    needs_turn = true;
                }
            }
        }
    }

    fn close_limit(&self) -> Duration {
        let has_ended = self.0.core.lock().session_has_ended();
        if has_ended {
            LAST_CLOSE_LIMIT
        } else {
            PORT_LIMIT
        }
    }

    async fn connect(&self, connector: &mut Connector, key: Option<&mut KeySource>) {
        if let Some(source) = key {
            let key = source.fetch().await;
            if !self.0.core.lock().provide_key(key) {
                return;
            }
        }
        let link = connector.connect().await;
        self.0.core.lock().connected(link);
    }

    /// Returns once the reader has been closed.
    async fn closed(&self) {
        while !self.0.core.lock().is_closed() {
            self.0.wakeup.notify.notified().await;
        }
    }
}

/// Fails all requests when the task ends, even by a panic, so that no caller is left waiting.
struct AbandonOnDrop {
    reader: Reader,
}

impl Drop for AbandonOnDrop {
    fn drop(&mut self) {
        self.reader.0.core.lock().abandon();
    }
}

/// Withdraws a request whose future is dropped before the response has come.
struct CancelOnDrop {
    reader: Reader,
    ticket: Option<Ticket>,
}

impl CancelOnDrop {
    fn disarm(&mut self) {
        self.ticket = None;
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.reader.0.core.lock().cancel(ticket);
        }
    }
}
