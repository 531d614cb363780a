//! Carries bytes between a session and its link, and carries out its events.
//! Nothing here blocks, so whichever thread holds the lock can do it.
//! The parent module gives the order of locks and drops.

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
use super::status::{Journal, LinkState, SlotState, Status};
use super::trace::{Record, Shown, Viewers};
use crate::cause::Trouble;
use crate::link::{Link, Port, broke, drop_elsewhere, port_trouble};
use crate::proto::{Authentication, Identity, MAX_SLOTS};
use crate::session::{CardId, Event, Fault, Request, Response, Session, Settings, Ticket};
use crate::translate::ufr::Remark;

/// What one turn reads at most, so that a flood cannot keep the lock.
pub const READ_LEN: usize = 4096;

/// What an observer sees.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub state: LinkState,
    /// Whether a coupler is answering, though the link is not up yet.
    pub answering: bool,
    /// Set while the link is up. Each time it comes up, this is a new `Arc`.
    pub identity: Option<Arc<Identity>>,
    pub cards: [Option<CardId>; MAX_SLOTS],
    pub tamper: u8,
}

/// What only the task can do, since it may take time or needs the connector.
#[derive(Debug)]
pub enum IoJob {
    Connect,
    /// The link broke with this error; the connector may know a better one.
    Explain(Trouble),
    /// No event is carried out until `Core::resume` says that this is done.
    ClosePort(Arc<Port>),
    /// Events wait for this too.
    AwaitRelay,
    /// Events wait for this too.
    HoldReset(Arc<Port>, bool),
    /// Events wait for `Core::resume_or_fail`.
    SetBaud(Arc<Port>, u32),
    Exit,
}

type Observer = Box<dyn FnMut(&View) + Send>;

pub struct Core {
    session: Session,
    link: Option<Link>,
    registration: Registration,
    /// Whether a `Loan` is watching the link in the task's place.
    lent: bool,
    /// Whether events wait for the task to finish a call to the serial port.
    suspended: bool,
    /// Whether the last port still held unsent bytes when it was given up.
    port_stalled: bool,
    jobs: VecDeque<IoJob>,
    waiting: VecDeque<(Ticket, oneshot::Sender<Response>)>,
    view: View,
    observer: Observer,
    journal: Journal,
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
            journal: Journal::new(name, &settings),
            card_watch: CardWatch::new(),
            session: Session::new(settings),
            link: None,
            registration,
            lent: false,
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
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let before = SESSIONS.fetch_add(1, Ordering::Relaxed);
        core.session.number_cards_after(before << u32::BITS);
        core.settle(Instant::now());
        core
    }

    pub fn take_job(&mut self) -> Option<IoJob> {
        if self.lent {
            return None;
        }
        self.jobs.pop_front()
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn submit(&mut self, request: Request) -> (Ticket, oneshot::Receiver<Response>) {
        let (sender, receiver) = oneshot::channel();
        let now = Instant::now();
        self.journal.submitted(&request);
        let watched = self.watched_as(&request);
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

    pub fn journal(&mut self) -> &mut Journal {
        &mut self.journal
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

    /// The task is gone: empties the slots and fails every caller.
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

    /// Returns whether the link is still to be opened.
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

    pub fn connected(&mut self, result: Result<Link, Trouble>) {
        let add = |link| self.registration.add(self.link.insert(link)).map_err(broke);
        match result.and_then(add) {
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
            Err(error) => self.journal.reset_failed(&error),
            Ok(()) => {}
        }
        self.settle(Instant::now());
    }

    /// As `resume`, for a call without which the link is of no use.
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

    /// The task's turn. Returns whether more may be there to read, of which no event will tell.
    pub fn turn(&mut self) -> bool {
        self.registration.expect_input();
        if self.lent {
            self.registration.set_alarm(None);
            return false;
        }
        let busy = !self.waiting.is_empty();
        let (now, count) = self.pump();
        // Between requests the alarm may stay early, since the next one
        // would only move it back. An idle reader must not wake for nothing.
        let due = self.next_alarm();
        let is_wrong = |at| at <= now || (!busy && Some(at) != due);
        if self.registration.alarm().is_some_and(is_wrong) {
            self.registration.set_alarm(due);
        }
        // A terminal gives at most one byte less than its buffer holds.
        count >= READ_LEN - 1 || (count > 0 && self.registration.has_hung_up())
    }

    /// Reads what has arrived, then lets time pass. Returns the time, and how much was read.
    fn pump(&mut self) -> (Instant, usize) {
        // Taken first: what is not there after this moment is truly late.
        let now = Instant::now();
        let (mut buffer, mut count) = ([0; READ_LEN], 0);
        // While its rate is being changed, a port gives garbage.
        let link = self.link.as_ref().filter(|_| !self.suspended);
        match link.map(|link| link.read(&mut buffer)) {
            Some(Ok(read)) => {
                count = read;
                self.session.receive(now, &buffer[..count]);
            }
            Some(Err(error)) => self.on_io_error(error),
            None => {}
        }
        if self.session.poll_timeout().is_some_and(|at| at <= now) {
            self.session.handle_timeout(now);
        }
        self.settle(now);
        (now, count)
    }

    /// Lets the caller watch the link, if its request would go out at once.
    pub fn borrow_link(&mut self) -> Option<Link> {
        let link = self
            .link
            .clone()
            .filter(|link| link.descriptor().is_some() && !self.lent && self.session.is_idle())?;
        self.lent = true;
        self.registration.watch(&link, Interest::Nothing);
        Some(link)
    }

    /// Takes what a `Loan` has read. Deadlines are left to the task, which reads the link first.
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

    pub fn only_awaits_input(&mut self) -> bool {
        self.link.is_some() && self.session.output().is_empty()
    }

    pub fn return_link(&mut self, link: Link) {
        drop(link);
        self.lent = false;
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
        let count = self
            .view
            .identity
            .as_ref()
            .map_or(0, |it| it.capabilities.slots);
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
            ..self.journal.status(slots.collect())
        }
    }

    /// Does all that the session wants done, and registers for what is next.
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
                self.journal.record(&event, slot);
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
        if let Some(link) = self
            .link
            .as_ref()
            .filter(|_| !self.session.output().is_empty())
        {
            match link.write(self.session.output()) {
                Ok(count) => self.session.output().advance(count),
                Err(error) => self.on_io_error(error),
            }
        }
        if self.lent {
            return;
        }
        if let Some(link) = &self.link {
            let all_sent = self.session.output().is_empty();
            self.registration.watch(
                link,
                if all_sent {
                    Interest::Input
                } else {
                    Interest::InputAndRoom
                },
            );
        }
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
            Event::Flush => self.port().into_iter().for_each(|port| port.flush()),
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
                    self.journal.stayed_slow(baud);
                }
                // The cards that a link finds at its start are no taps.
                self.update_cards();
                (self.view.state, self.view.identity) = (LinkState::Up, Some(identity));
                self.publish();
            }
            Event::Down(_) => {
                (self.view.state, self.view.identity) = (LinkState::Down, None);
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

    fn publish(&mut self) {
        self.view.answering = self.session.is_coming_up();
        self.update_cards();
        (self.observer)(&self.view);
    }

    fn update_cards(&mut self) {
        for (slot, known) in (0..).zip(&mut self.view.cards) {
            let card = self.session.card(slot);
            if std::mem::replace(known, card) == card {
                continue;
            }
            self.card_watch
                .on_change(Instant::now(), slot, card.is_some());
            let is_up = self.view.state == LinkState::Up;
            if is_up && card.is_some() && !self.card_watch.is_required(slot) {
                self.journal.tapped();
            }
        }
    }

    fn next_alarm(&self) -> Option<Instant> {
        let check = self.card_watch.next_check().map(|(at, _)| at);
        self.session.poll_timeout().into_iter().chain(check).min()
    }

    /// Returns `None` unless the request is for a card that is in a slot.
    fn watched_as(&self, request: &Request) -> Option<(u8, Action)> {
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

    /// If the event ends a request for a card, returns that card's slot.
    fn watch_outcome(&mut self, now: Instant, event: &Event) -> Option<u8> {
        let Event::Done(ticket, response) = event else {
            return None;
        };
        let finished = self.card_watch.on_response(now, *ticket, response)?;
        let card = self.view.cards[usize::from(finished.slot)];
        if let Some(card) = card.filter(|_| finished.needs_power_off) {
            self.session.submit(now, Request::PowerOff(card));
        }
        Some(finished.slot)
    }

    fn on_io_error(&mut self, error: io::Error) {
        if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
            self.drop_link();
            self.assign(IoJob::Explain(broke(error)));
        }
    }

    fn port(&self) -> Option<&Arc<Port>> {
        self.link.as_ref()?.port()
    }

    fn drop_link(&mut self) {
        let link = self
            .link
            .take()
            .inspect(|link| self.registration.remove(link));
        match link {
            Some(Link::Serial(port)) => {
                self.port_stalled = port.has_unsent_bytes();
                port.flush();
                self.suspend_for(IoJob::ClosePort(port));
            }
            Some(Link::Relayed(_)) => self.suspend_for(IoJob::AwaitRelay),
            Some(Link::Tcp(_) | Link::Socket(_)) | None => {}
        }
    }

    fn suspend_for(&mut self, job: IoJob) {
        self.suspended = true;
        self.assign(job);
    }

    fn assign(&mut self, job: IoJob) {
        self.jobs.push_back(job);
        self.registration.wakeup.notify.notify_one();
    }
}
