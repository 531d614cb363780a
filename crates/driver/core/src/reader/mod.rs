//! Runs one session on one link, and is the handle that everything above calls.
//!
//! No protocol decision is made here. A task feeds the session whenever the
//! link or the timer is ready; a blocking caller may do that itself for the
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
//! 2. A `Loan` gives its clone back. The task gets no job before that, so the job's clone is the last.
//! 3. The task drops the port on a helper thread.
//! 4. The events resume. Only now does a caller learn that its request has failed.

pub mod access;
mod card_watch;
mod core;
pub mod duty;
pub mod history;
pub mod key_pause;
mod key_source;
mod loan;
pub mod monitor;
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
use key_source::KeySource;
use loan::Loan;
use poller::Wakeup;
use trace::{Record, Shown};

/// With the session's own limits, this ends a reader within 2 s whatever its port does.
const LAST_CLOSE_LIMIT: Duration = Duration::from_millis(400);

#[derive(Debug)]
struct Shared {
    core: Mutex<Core>,
    /// For a job from the core, input on the link or the alarm.
    wakeup: Arc<Wakeup>,
    power: Option<Arc<Mutex<PowerState>>>,
    /// For whatever the observer is shown.
    changed: Arc<Notify>,
}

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
        let (registration, key) = (
            poller.register(),
            settings.key_file.clone().map(KeySource::new),
        );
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
        let running = Running(reader.clone());
        let task = async move {
            running.0.run(&mut connector, key).await;
            drop(running);
            connector.finish().await;
        };
        (reader, task)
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
        let mut response = Loan::take(&self.0.core).request(request);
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

    /// All that crosses the link from now on, until the receiver is dropped.
    pub fn trace(&self, shown: Shown) -> mpsc::Receiver<Record> {
        self.0.core.lock().trace(shown)
    }

    /// Says that `doctor` may hold the device for this long, which is no new cause of an outage.
    pub fn expect_probe(&self, time: Duration) {
        self.0.core.lock().journal().expect_probe(time);
    }

    /// Ends the pause that follows a refused key.
    pub fn retry_key(&self) {
        self.0.core.lock().with_session(Session::retry_key);
    }

    /// Starts to power the cards down and stop the coupler. The task then ends.
    pub fn close(&self) {
        self.0.core.lock().close();
    }

    async fn run(&self, connector: &mut Connector, mut key: Option<KeySource>) {
        let Shared { core, wakeup, .. } = &*self.0;
        let (mut has_turn, shared) = (false, self.0.clone());
        connector.send_remarks_to(Remarks(Arc::new(move |it| shared.core.lock().remark(it))));
        let mut times_up = 0;
        loop {
            let job = core.lock().take_job();
            // Waiting for a job may use up a wake-up.
            has_turn |= job.is_some();
            match job {
                Some(IoJob::Connect) => {
                    let status = core.lock().status();
                    let count = status.reconnections + u64::from(status.identity.is_some());
                    if count == times_up {
                        connector.pass_over_address();
                    }
                    times_up = count;
                    tokio::select! {
                        () = self.connect(connector, key.as_mut()) => {}
                        () = self.closed() => {}
                    }
                }
                Some(IoJob::Explain(cause)) => {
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
                None if std::mem::take(&mut has_turn) => {
                    has_turn = core.lock().turn();
                    if has_turn {
                        // A flood on this link must not starve the others.
                        tokio::task::yield_now().await;
                    }
                }
                None => {
                    wakeup.notify.notified().await;
                    has_turn = true;
                }
            }
        }
    }

    fn close_limit(&self) -> Duration {
        match self.0.core.lock().session_has_ended() {
            true => LAST_CLOSE_LIMIT,
            false => PORT_LIMIT,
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

    async fn closed(&self) {
        while !self.0.core.lock().is_closed() {
            self.0.wakeup.notify.notified().await;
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
