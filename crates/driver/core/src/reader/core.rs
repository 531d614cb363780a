//! The state behind a reader's lock. It connects the session, which does no I/O, to the link.
//!
//! Nearly every method hands the session something and then calls `settle`, which carries out the
//! session's events, writes its output and sets the next alarm. Nothing here blocks, so any thread
//! that holds the lock can do that. What may block is queued as an [`IoJob`] for the reader's task.
//!
//! The task and the order of locks and drops are in the parent module.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Buf;
use tokio::sync::{mpsc, oneshot};

use super::card_watch::{Action, CardWatch};
use super::poller::{Interest, Registration};
use super::status::{LinkState, SlotState, Status, StatusRecorder};
use super::trace::{Record, Shown, Viewers};
use crate::cause::Trouble;
use crate::link::{Link, Port, broke, drop_elsewhere, port_trouble};
use crate::proto::{Authentication, Identity, MAX_SLOTS};
use crate::session::{CardId, Event, Fault, Request, Response, Session, Settings, Ticket};
use crate::translate::ufr::Remark;

/// What one turn reads at most, so that a flood cannot keep the lock.
pub const READ_LEN: usize = 4096;

/// The state of a reader's link and slots, as its observer is shown it at each change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub state: LinkState,
    /// Whether a coupler is answering, though the link is not up yet.
    pub answering: bool,
    /// This is set while the link is up. Each time the link comes up, it is a new `Arc`.
    pub identity: Option<Arc<Identity>>,
    pub cards: [Option<CardId>; MAX_SLOTS],
    pub tamper: u8,
}

/// Work that only the reader's task can do, since it may take time or needs the connector.
#[derive(Debug)]
pub enum IoJob {
    Connect,
    /// The link broke with this error; the connector may know a better one.
    ReportFailure(Trouble),
    /// Close the port. No event is carried out until `Core::resume` says that this is done.
    ClosePort(Arc<Port>),
    /// Wait for a translator to close the real link. Events wait for `Core::resume`.
    AwaitRelay,
    /// Hold or release the coupler's reset line. Events wait for `Core::resume`.
    HoldReset(Arc<Port>, bool),
    /// Change the port's rate. Events wait for `Core::resume_or_fail`.
    SetBaud(Arc<Port>, u32),
    Exit,
}

type Observer = Box<dyn FnMut(&View) + Send>;

pub struct Core {
    session: Session,
    link: Option<Link>,
    registration: Registration,
    /// Whether a caller has borrowed the link, and reads it in the task's place.
    is_borrowed: bool,
    /// Whether events wait for the task to finish a call to the serial port.
    suspended: bool,
    /// Whether the last port still held unsent bytes when it was given up.
    port_stalled: bool,
    jobs: VecDeque<IoJob>,
    /// The callers that wait for a response, each with its request's ticket.
    waiting: VecDeque<(Ticket, oneshot::Sender<Response>)>,
    view: View,
    observer: Observer,
    recorder: StatusRecorder,
    card_watch: CardWatch,
    viewers: Viewers,
    /// Whether the session or the task has ended. No event is carried out after that.
    closed: bool,
}

impl std::fmt::Debug for Core {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Core")
            .field("view", &self.view)
            .finish_non_exhaustive()
    }
}

impl Core {
    pub fn new(
        name: &str,
        settings: Settings,
        registration: Registration,
        observer: Observer,
    ) -> Self {
        let mut core = Self {
            recorder: StatusRecorder::new(name, &settings),
            card_watch: CardWatch::new(),
            session: Session::new(settings),
            link: None,
            registration,
            is_borrowed: false,
            suspended: false,
            port_stalled: false,
            jobs: VecDeque::new(),
            waiting: VecDeque::new(),
            view: View::default(),
            observer,
            viewers: Viewers::default(),
            closed: false,
        };
        // pcscd's handles outlast a link that `apply` replaces, and must not reach the next one's cards.
        // So each session gets a range of card ids of its own.
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let earlier_sessions = SESSIONS.fetch_add(1, Ordering::Relaxed);
        core.session
            .number_cards_after(earlier_sessions << u32::BITS);
        core.settle(Instant::now());
        core
    }

    /// Returns the task's next job. It gets none while a caller has a clone of the link.
    pub fn take_job(&mut self) -> Option<IoJob> {
        if self.is_borrowed {
            return None;
        }
        self.jobs.pop_front()
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Queues a request. If the reader ends first, the receiver's sender is dropped.
    pub fn submit(&mut self, request: Request) -> (Ticket, oneshot::Receiver<Response>) {
        let (sender, receiver) = oneshot::channel();
        let now = Instant::now();
        self.recorder.record_request(&request);
        let watched = self.card_action_of(&request);
        let ticket = self.session.submit(now, request);
        if let Some((slot, action)) = watched {
            self.card_watch.on_request(ticket, slot, action);
        }
        if !self.closed {
            self.waiting.push_back((ticket, sender));
        }
        self.settle(now);
        (ticket, receiver)
    }

    pub fn recorder(&mut self) -> &mut StatusRecorder {
        &mut self.recorder
    }

    /// The cards in these slots are checked while no client uses them.
    pub fn require_slots(&mut self, slots: &[u8]) {
        self.card_watch.require(slots);
        self.settle(Instant::now());
    }

    pub fn trace(&mut self, shown: Shown) -> mpsc::Receiver<Record> {
        self.session.trace_buffer().set_open(true);
        self.viewers.add(shown)
    }

    /// Shows the viewers of a trace what a translator has exchanged with its uFR.
    pub fn remark(&mut self, remark: Remark) {
        self.viewers.on_remark(Instant::now(), remark);
    }

    pub fn cancel(&mut self, ticket: Ticket) {
        self.session.cancel(ticket);
        self.settle(Instant::now());
    }

    pub fn close(&mut self) {
        let now = Instant::now();
        self.session.close(now);
        self.settle(now);
    }

    /// Empties the slots and fails every caller, since the task has gone.
    pub fn abandon(&mut self) {
        self.closed = true;
        self.drop_link();
        for job in self.jobs.drain(..) {
            if let IoJob::ClosePort(port) | IoJob::HoldReset(port, _) | IoJob::SetBaud(port, _) =
                job
            {
                drop_elsewhere(port);
            }
        }
        self.registration.set_alarm(None);
        self.view = View {
            state: LinkState::Down,
            ..View::default()
        };
        (self.observer)(&self.view);
        self.waiting.clear();
        self.viewers = Viewers::default();
    }

    /// Gives the session its key for the next attempt. Returns whether the link is still to be opened.
    pub fn provide_key(&mut self, key: Result<Authentication, Trouble>) -> bool {
        let now = Instant::now();
        let goes_on = self.session.provide_key(now, key);
        self.settle(now);
        goes_on
    }

    /// Calls the session, and does what it then wants done.
    pub fn with_session<T>(&mut self, call: impl FnOnce(&mut Session, Instant) -> T) -> T {
        let now = Instant::now();
        let result = call(&mut self.session, now);
        self.settle(now);
        result
    }

    /// Takes the outcome of `IoJob::Connect`.
    pub fn connected(&mut self, result: Result<Link, Trouble>) {
        let registered = result.and_then(|link| {
            let link = self.link.insert(link);
            self.registration.add(link).map_err(broke)
        });
        match registered {
            Ok(()) => {
                let now = Instant::now();
                self.session.connected(now);
                self.settle(now);
            }
            Err(trouble) => self.link_failed(trouble),
        }
    }

    pub fn link_failed(&mut self, cause: Trouble) {
        let now = Instant::now();
        self.session.link_failed(now, cause);
        self.settle(now);
    }

    /// The task has finished a call to the serial port, or given up on it.
    pub fn resume(&mut self, result: io::Result<()>) {
        self.suspended = false;
        match result {
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                self.session
                    .link_failed(Instant::now(), port_trouble(error));
            }
            Err(error) => self.recorder.reset_failed(&error),
            Ok(()) => {}
        }
        self.settle(Instant::now());
    }

    /// Does as `resume` does, for a call without which the link is of no use.
    pub fn resume_or_fail(&mut self, result: io::Result<()>) {
        self.suspended = false;
        match result {
            Ok(()) => self.settle(Instant::now()),
            Err(error) => self.link_failed(port_trouble(error)),
        }
    }

    pub fn session_has_ended(&self) -> bool {
        self.session.is_closed()
    }

    /// Reads the link and handles deadlines, as the task does each time that it is woken.
    /// Returns whether more may be there to read, for which no further wake-up will come.
    pub fn turn(&mut self) -> bool {
        self.registration.expect_input();
        if self.is_borrowed {
            self.registration.set_alarm(None);
            return false;
        }
        let is_busy = !self.waiting.is_empty();
        let (now, count) = self.read_and_check_deadlines();
        // Between requests the alarm may stay early, since the next one
        // would only move it back. An idle reader must not wake for nothing.
        let due = self.next_alarm();
        if let Some(alarm) = self.registration.alarm() {
            let has_gone_off = alarm <= now;
            let is_outdated = !is_busy && Some(alarm) != due;
            if has_gone_off || is_outdated {
                self.registration.set_alarm(due);
            }
        }
        // A terminal gives at most one byte less than its buffer holds.
        let has_filled_buffer = count >= READ_LEN - 1;
        has_filled_buffer || (count > 0 && self.registration.has_hung_up())
    }

    /// Reads what has arrived, then lets time pass. Returns the time, and how much was read.
    fn read_and_check_deadlines(&mut self) -> (Instant, usize) {
        // The time is taken before the read, so a reply that is not there by then is truly late.
        let now = Instant::now();
        let mut buffer = [0; READ_LEN];
        let mut count = 0;
        // While its rate is being changed, a port gives garbage.
        if !self.suspended
            && let Some(link) = &self.link
        {
            match link.read(&mut buffer) {
                Ok(read) => {
                    count = read;
                    self.session.receive(now, &buffer[..count]);
                }
                Err(error) => self.on_io_error(error),
            }
        }
        if self.session.poll_timeout().is_some_and(|at| at <= now) {
            self.session.handle_timeout(now);
        }
        self.settle(now);
        (now, count)
    }

    /// Lets the caller read the link in the task's place, if its request would go out at once.
    pub fn borrow_link(&mut self) -> Option<Link> {
        let link = self.link.clone()?;
        if link.descriptor().is_none() || self.is_borrowed || !self.session.is_idle() {
            return None;
        }
        self.is_borrowed = true;
        self.registration.watch(&link, Interest::Nothing);
        Some(link)
    }

    /// Takes what the borrower has read. Deadlines are left to the task, which reads the link first.
    pub fn take_borrowers_read(&mut self, now: Instant, read: io::Result<&[u8]>) {
        // Another thread may have given the link up during the wait.
        if self.link.is_some() && !self.suspended {
            match read {
                Ok(bytes) => self.session.receive(now, bytes),
                Err(error) => self.on_io_error(error),
            }
        }
        self.settle(now);
    }

    /// Whether the link is open and all output has been written.
    pub fn only_awaits_input(&mut self) -> bool {
        self.link.is_some() && self.session.output().is_empty()
    }

    /// Ends a borrow, so that the task watches the link again.
    pub fn return_link(&mut self, link: Link) {
        drop(link);
        self.is_borrowed = false;
        // A second panic would abort pcscd, so after one the task does the settling.
        let is_panicking = std::thread::panicking();
        if !is_panicking {
            self.settle(Instant::now());
        }
        if is_panicking || !self.jobs.is_empty() {
            self.registration.wakeup.notify.notify_one();
        }
    }

    pub fn status(&self) -> Status {
        let identity = self.view.identity.as_ref();
        let count = identity.map_or(0, |identity| identity.capabilities.slots);
        let cards = self.view.cards.iter().take(count.into());
        let slots = cards.map(|card| match card {
            None => SlotState::Empty,
            Some(card) if self.session.is_powered(*card) => SlotState::Powered,
            Some(_) => SlotState::Present,
        });
        Status {
            baud: self.session.baud().filter(|_| count > 0),
            manual_slots: self.session.manual_slots(),
            answers: (0..count)
                .map(|slot| self.card_watch.answers(slot))
                .collect(),
            blinded: self.session.blinded(),
            ..self.recorder.status(slots.collect())
        }
    }

    /// Carries out the session's events, writes its output, and registers for what comes next.
    fn settle(&mut self, now: Instant) {
        self.check_cards(now);
        let is_traced = !self.viewers.is_empty();
        if is_traced {
            for (at, traffic) in self.session.trace_buffer().take() {
                self.viewers.on_traffic(at, traffic);
            }
        }
        while !self.suspended
            && let Some(mut event) = self.session.poll_event()
        {
            if self.port_stalled && event == Event::Down(Fault::NoAnswer) {
                event = Event::Down(Fault::PortStalled);
            }
            if !self.closed {
                let slot = self.watch_outcome(now, &event);
                self.recorder.record_event(&event, slot);
                if is_traced {
                    self.viewers.on_event(now, &event);
                }
                self.carry_out(event);
            }
        }
        if is_traced && self.viewers.is_empty() {
            self.session.trace_buffer().set_open(false);
        }
        if self.closed || self.suspended {
            return;
        }
        if self.view.answering != self.session.is_coming_up() {
            self.publish();
        }
        if let Some(link) = &self.link
            && !self.session.output().is_empty()
        {
            match link.write(self.session.output()) {
                Ok(count) => self.session.output().advance(count),
                Err(error) => self.on_io_error(error),
            }
        }
        if self.is_borrowed {
            return;
        }
        if let Some(link) = &self.link {
            let interest = if self.session.output().is_empty() {
                Interest::Input
            } else {
                Interest::InputAndRoom
            };
            self.registration.watch(link, interest);
        }
        // The alarm is only made earlier here. `turn` corrects one that is too early.
        if let Some(due) = self.next_alarm()
            && self.registration.alarm().is_none_or(|at| due < at)
        {
            self.registration.set_alarm(Some(due));
        }
    }

    fn carry_out(&mut self, event: Event) {
        match event {
            Event::Connect => self.assign(IoJob::Connect),
            Event::Disconnect => self.drop_link(),
            Event::Flush => {
                if let Some(port) = self.port() {
                    port.flush();
                }
            }
            Event::Reset { hold } => {
                if let Some(port) = self.port().cloned() {
                    self.suspend_for(IoJob::HoldReset(port, hold));
                }
            }
            Event::Baud(baud) => {
                if let Some(port) = self.port().cloned() {
                    self.suspend_for(IoJob::SetBaud(port, baud));
                }
            }
            Event::Up(identity) => {
                if let Some(baud) = self.session.unused_fast_baud() {
                    self.recorder.stayed_slow(baud);
                }
                // The cards that a link finds at its start are no taps, so they are noted before it is up.
                self.update_cards();
                self.view.state = LinkState::Up;
                self.view.identity = Some(identity);
                self.publish();
            }
            Event::Down(_) => {
                self.view.state = LinkState::Down;
                self.view.identity = None;
                self.publish();
            }
            Event::CardsChanged => self.publish(),
            Event::Tamper(tamper) => {
                self.view.tamper = tamper;
                self.publish();
            }
            Event::Done(ticket, response) => {
                let position = self
                    .waiting
                    .iter()
                    .position(|(waiting, _)| *waiting == ticket);
                if let Some((_, caller)) = position.and_then(|at| self.waiting.remove(at)) {
                    // If the caller has gone, the reply reaches no one.
                    let _ = caller.send(response);
                }
            }
            Event::Closed => {
                self.closed = true;
                self.assign(IoJob::Exit);
            }
        }
    }

    /// Brings the view up to date, and shows it to the observer.
    fn publish(&mut self) {
        self.view.answering = self.session.is_coming_up();
        self.update_cards();
        (self.observer)(&self.view);
    }

    fn update_cards(&mut self) {
        for (slot, known) in (0..).zip(&mut self.view.cards) {
            let card = self.session.card(slot);
            if *known == card {
                continue;
            }
            *known = card;
            self.card_watch
                .on_change(Instant::now(), slot, card.is_some());
            let is_up = self.view.state == LinkState::Up;
            if is_up && card.is_some() && !self.card_watch.is_required(slot) {
                self.recorder.record_tap();
            }
        }
    }

    fn next_alarm(&self) -> Option<Instant> {
        let check = self.card_watch.next_check().map(|(at, _)| at);
        self.session.poll_timeout().into_iter().chain(check).min()
    }

    /// Returns a request's slot and action, or `None` unless it is for a card that is in a slot.
    fn card_action_of(&self, request: &Request) -> Option<(u8, Action)> {
        let (card, action) = match request {
            Request::PowerOn(card) => (card, Action::PowerOn),
            Request::PowerOff(card) => (card, Action::PowerOff),
            Request::Transmit(card, _) => (card, Action::Transmit),
            _ => return None,
        };
        let mut slots = (0..).zip(&self.view.cards);
        let (slot, _) = slots.find(|(_, known)| **known == Some(*card))?;
        Some((slot, action))
    }

    /// Withdraws the checks that a client has overtaken, and starts those that are due.
    fn check_cards(&mut self, now: Instant) {
        for ticket in self.card_watch.overtaken_checks() {
            self.session.cancel(ticket);
        }
        while let Some(slot) = self.card_watch.take_due_check(now) {
            if let Some(card) = self.view.cards[usize::from(slot)] {
                let ticket = self.session.submit(now, Request::PowerOn(card));
                self.card_watch.on_request(ticket, slot, Action::Check);
            }
        }
    }

    /// Tells `card_watch` of a request that has ended, and powers a card off after its check.
    /// If the event ends a request for a card, returns that card's slot.
    fn watch_outcome(&mut self, now: Instant, event: &Event) -> Option<u8> {
        let Event::Done(ticket, response) = event else {
            return None;
        };
        let finished = self.card_watch.on_response(now, *ticket, response)?;
        let card = self.view.cards[usize::from(finished.slot)];
        if finished.needs_power_off
            && let Some(card) = card
        {
            self.session.submit(now, Request::PowerOff(card));
        }
        Some(finished.slot)
    }

    fn on_io_error(&mut self, error: io::Error) {
        if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
            self.drop_link();
            self.assign(IoJob::ReportFailure(broke(error)));
        }
    }

    fn port(&self) -> Option<&Arc<Port>> {
        self.link.as_ref()?.port()
    }

    /// Gives the link up. If closing it takes time, the events wait until the task has done that.
    fn drop_link(&mut self) {
        let Some(link) = self.link.take() else {
            return;
        };
        self.registration.remove(&link);
        match link {
            Link::Serial(port) => {
                self.port_stalled = port.has_unsent_bytes();
                port.flush();
                self.suspend_for(IoJob::ClosePort(port));
            }
            Link::Relayed(_) => self.suspend_for(IoJob::AwaitRelay),
            Link::Tcp(_) | Link::Socket(_) => {}
        }
    }

    fn suspend_for(&mut self, job: IoJob) {
        self.suspended = true;
        self.assign(job);
    }

    /// Queues a job, and wakes the task for it.
    fn assign(&mut self, job: IoJob) {
        self.jobs.push_back(job);
        self.registration.wakeup.notify.notify_one();
    }
}
