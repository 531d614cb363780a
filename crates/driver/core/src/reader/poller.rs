//! One epoll set and one timer for all readers, which wake each reader's task when it has work.
//!
//! tokio's own registrations and timers do not serve here. With these, any thread can change an
//! interest or an alarm without waking anyone, which a caller does for each APDU. A wait of seconds
//! also costs one wake-up, rather than one for each level of a timer wheel. tokio watches the epoll
//! set as a single descriptor.
//!
//! The price is one more system call for each input. Where no caller ever borrows a link, as in
//! the daemon, tokio therefore watches TCP links for input itself.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use parking_lot::Mutex;
use tokio::net::unix::pipe;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use crate::link::{Link, WatchedLink};

/// Names a reader, or the timer, in epoll's events.
type Token = u64;

/// The timer's token. Those of the readers count from 1.
const TIMER: Token = 0;
const EVENTS_AT_ONCE: usize = 64;
const HANG_UPS: EpollFlags = EpollFlags::EPOLLHUP
    .union(EpollFlags::EPOLLRDHUP)
    .union(EpollFlags::EPOLLERR);

/// What a link is watched for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// A caller is watching the link itself.
    Nothing,
    Input,
    /// Output is waiting too, so room to write also wakes the task.
    InputAndRoom,
}

impl Interest {
    /// Returns an edge-triggered registration, so each event is reported once. A change of interest
    /// reports what is ready by then.
    fn event(self, token: Token, tokio_watches_input: bool) -> EpollEvent {
        let input = if tokio_watches_input {
            EpollFlags::empty()
        } else {
            EpollFlags::EPOLLIN | EpollFlags::EPOLLRDHUP
        };
        let flags = match self {
            Self::Nothing => EpollFlags::empty(),
            Self::Input => input,
            Self::InputAndRoom => input | EpollFlags::EPOLLOUT,
        };
        EpollEvent::new(flags | EpollFlags::EPOLLET, token)
    }
}

/// Who makes the readers' requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callers {
    /// Other threads, which borrow the link for the length of an exchange.
    Threads,
    /// Only tasks on the readers' own thread.
    Tasks,
}

/// How one reader's task is woken.
#[derive(Debug, Default)]
pub struct Wakeup {
    pub notify: Notify,
    /// This is remembered, since the end of a link can come in one event with its last bytes.
    has_hung_up: AtomicBool,
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.notify.notify_one();
    }
}

#[derive(Debug, Default)]
struct State {
    last_token: Token,
    readers: HashMap<Token, Arc<Wakeup>>,
    /// Each reader has at most one alarm. The timer is set for the earliest.
    alarms: BTreeSet<(Instant, Token)>,
    timer_set_for: Option<Instant>,
}

#[derive(Debug)]
struct Shared {
    callers: Callers,
    epoll: Epoll,
    timer: TimerFd,
    state: Mutex<State>,
}

/// The handle of the poller's task, which ends when this is dropped.
#[derive(Debug)]
pub struct Poller {
    shared: Arc<Shared>,
    task: AbortHandle,
}

impl Poller {
    /// Starts the poller's task on the current runtime.
    pub fn start(callers: Callers) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(&timer, Interest::Input.event(TIMER, false))?;
        // An epoll set is no pipe, but this is tokio's safe way to await any descriptor.
        let watched = pipe::Receiver::from_owned_fd_unchecked(epoll.0.try_clone()?)?;
        let state = Mutex::default();
        let shared = Arc::new(Shared {
            callers,
            epoll,
            timer,
            state,
        });
        let task = tokio::spawn(shared.clone().run(watched)).abort_handle();
        Ok(Self { shared, task })
    }

    pub(super) fn register(&self) -> Registration {
        let mut state = self.shared.state.lock();
        let wakeup = Arc::<Wakeup>::default();
        state.last_token += 1;
        let token = state.last_token;
        state.readers.insert(token, wakeup.clone());
        Registration {
            poller: self.shared.clone(),
            token,
            waker: wakeup.clone().into(),
            wakeup,
            watched: None,
            interest: Interest::Input,
            alarm: None,
        }
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Shared {
    async fn run(self: Arc<Self>, watched: pipe::Receiver) {
        let mut events = [EpollEvent::empty(); EVENTS_AT_ONCE];
        // The wait fails only when the runtime ends.
        while watched.readable().await.is_ok() {
            let _ = watched.try_io(|| {
                let count = self.epoll.wait(&mut events, EpollTimeout::ZERO)?;
                self.wake(&events[..count]);
                // A full batch may have left events behind. `WouldBlock` tells tokio that none are left.
                match count {
                    EVENTS_AT_ONCE => Ok(()),
                    _ => Err(io::ErrorKind::WouldBlock.into()),
                }
            });
        }
    }

    fn wake(&self, events: &[EpollEvent]) {
        let state = &mut *self.state.lock();
        for event in events {
            if let Some(reader) = state.readers.get(&event.data()) {
                if event.events().intersects(HANG_UPS) {
                    reader.has_hung_up.store(true, Relaxed);
                }
                reader.notify.notify_one();
            } else if event.data() == TIMER {
                let now = Instant::now();
                for (_, token) in state.alarms.extract_if(..=(now, Token::MAX), |_| true) {
                    state.readers[&token].notify.notify_one();
                }
                state.timer_set_for = None;
                self.set_timer(state);
            }
        }
    }

    /// Sets the timer for the earliest alarm, unless it is set for that already.
    fn set_timer(&self, state: &mut State) {
        let first = state.alarms.first().map(|(at, _)| *at);
        if state.timer_set_for == first {
            return;
        }
        state.timer_set_for = first;
        // These calls fail only for a bad descriptor or time.
        let _ = match first {
            Some(at) => {
                let wait = at.saturating_duration_since(Instant::now());
                // A wait of zero would disarm the timer.
                let wait = wait.max(Duration::from_nanos(1));
                self.timer
                    .set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())
            }
            None => self.timer.unset(),
        };
    }
}

/// One reader's place in the poller, through which it has its link watched and sets its alarm.
#[derive(Debug)]
pub struct Registration {
    poller: Arc<Shared>,
    token: Token,
    pub wakeup: Arc<Wakeup>,
    /// This is `wakeup` in the form that tokio and a `MemoryPipe` take.
    waker: Waker,
    /// The link, while tokio watches it for input.
    watched: Option<WatchedLink>,
    interest: Interest,
    alarm: Option<Instant>,
}

impl Registration {
    /// Starts to watch a new link for input.
    pub fn add(&mut self, link: &Link) -> io::Result<()> {
        self.interest = Interest::Input;
        self.wakeup.has_hung_up.store(false, Relaxed);
        match link {
            Link::Relayed(pipe) => pipe.set_waker(self.waker.clone()),
            Link::Tcp(_) if self.poller.callers == Callers::Tasks => {
                self.watched = Some(WatchedLink::new(link.clone())?);
                self.expect_input();
            }
            Link::Tcp(_) | Link::Socket(_) | Link::Serial(_) => {}
        }
        if let Some(descriptor) = link.descriptor() {
            self.poller.epoll.add(descriptor, self.event())?;
        }
        Ok(())
    }

    fn event(&self) -> EpollEvent {
        self.interest.event(self.token, self.watched.is_some())
    }

    /// Asks tokio for a wake-up at the next input, if tokio watches the link. This must come before
    /// each read, since tokio wakes the task only once for each such call.
    pub fn expect_input(&self) {
        let Some(watched) = &self.watched else {
            return;
        };
        let mut context = Context::from_waker(&self.waker);
        while let Poll::Ready(has_closed) = watched.poll_input(&mut context) {
            if has_closed {
                self.wakeup.has_hung_up.store(true, Relaxed);
                return;
            }
        }
    }

    pub fn remove(&mut self, link: &Link) {
        self.watched = None;
        if let Some(descriptor) = link.descriptor() {
            // It fails only if the link was never added.
            let _ = self.poller.epoll.delete(descriptor);
        }
    }

    /// Changes what the link is watched for. It makes a system call only if that differs.
    pub fn watch(&mut self, link: &Link, interest: Interest) {
        if self.interest == interest {
            return;
        }
        self.interest = interest;
        if let Some(descriptor) = link.descriptor() {
            // Changing a registration allocates nothing, so it cannot fail.
            let _ = self.poller.epoll.modify(descriptor, &mut self.event());
        }
    }

    pub fn has_hung_up(&self) -> bool {
        self.wakeup.has_hung_up.load(Relaxed)
    }

    /// Returns the time that was last set, even if the alarm has gone off since.
    pub fn alarm(&self) -> Option<Instant> {
        self.alarm
    }

    pub fn set_alarm(&mut self, at: Option<Instant>) {
        let state = &mut *self.poller.state.lock();
        if let Some(old) = std::mem::replace(&mut self.alarm, at) {
            state.alarms.remove(&(old, self.token));
        }
        if let Some(at) = at {
            state.alarms.insert((at, self.token));
        }
        self.poller.set_timer(state);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.set_alarm(None);
        self.poller.state.lock().readers.remove(&self.token);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use tokio::time::timeout;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    async fn await_wakeup(reader: &Registration) {
        let woken = timeout(Duration::from_secs(30), reader.wakeup.notify.notified());
        woken.await.unwrap();
    }

    /// Whether the reader is woken once the poller has handled all that has happened so far.
    async fn is_woken(poller: &Poller, reader: &Registration) -> bool {
        let mut marker = poller.register();
        marker.set_alarm(Some(Instant::now()));
        await_wakeup(&marker).await;
        let woken = timeout(Duration::ZERO, reader.wakeup.notify.notified());
        woken.await.is_ok()
    }

    fn linked(poller: &Poller) -> (Registration, Link, UnixStream) {
        let (near, far) = UnixStream::pair().unwrap();
        let mut reader = poller.register();
        let link = Link::socket(near);
        reader.add(&link).unwrap();
        (reader, link, far)
    }

    #[tokio::test]
    async fn an_alarm_wakes_its_reader_once_and_no_other() {
        let poller = Poller::start(Callers::Threads).unwrap();
        let [mut late, mut soon, mut moved, mut gone] = [(); 4].map(|()| poller.register());
        let now = Instant::now();
        late.set_alarm(Some(now + HOUR));
        for reader in [&mut soon, &mut moved, &mut gone] {
            reader.set_alarm(Some(now));
        }
        moved.set_alarm(Some(now + HOUR));
        drop(gone);
        await_wakeup(&soon).await;
        for reader in [&late, &soon, &moved] {
            assert!(!is_woken(&poller, reader).await);
        }
        assert_eq!(soon.alarm(), Some(now));
        assert_eq!(poller.shared.state.lock().timer_set_for, Some(now + HOUR));
        drop((late, moved));
        assert_eq!(poller.shared.state.lock().timer_set_for, None);
    }

    #[tokio::test]
    async fn input_that_came_during_a_borrow_is_reported_after_it_and_only_once() {
        let poller = Poller::start(Callers::Threads).unwrap();
        let (mut reader, link, mut far) = linked(&poller);
        reader.watch(&link, Interest::Nothing);
        far.write_all(b"x").unwrap();
        assert!(!is_woken(&poller, &reader).await);
        reader.watch(&link, Interest::Input);
        assert!(is_woken(&poller, &reader).await);
        assert!(!is_woken(&poller, &reader).await);
        reader.remove(&link);
        far.write_all(b"x").unwrap();
        assert!(!is_woken(&poller, &reader).await);
    }

    #[tokio::test]
    async fn a_hang_up_is_remembered_until_the_next_link() {
        let poller = Poller::start(Callers::Threads).unwrap();
        let (mut reader, link, far) = linked(&poller);
        far.shutdown(std::net::Shutdown::Both).unwrap();
        await_wakeup(&reader).await;
        assert!(reader.has_hung_up());
        reader.remove(&link);
        let (near, _far) = UnixStream::pair().unwrap();
        reader.add(&Link::socket(near)).unwrap();
        assert!(!reader.has_hung_up());
    }

    #[tokio::test]
    async fn more_events_than_one_call_takes_all_arrive() {
        let poller = Poller::start(Callers::Threads).unwrap();
        let mut all: Vec<_> = (0..2 * EVENTS_AT_ONCE + 1)
            .map(|_| linked(&poller))
            .collect();
        for (.., far) in &mut all {
            far.write_all(b"x").unwrap();
        }
        for (reader, ..) in &all {
            await_wakeup(reader).await;
        }
    }
}
