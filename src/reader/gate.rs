//! One descriptor that is readable whenever a reader's task has work.
//!
//! It is an epoll set of the link and a timer. Unlike tokio's own registrations
//! and timers, any thread can change both without waking the task, and a wait
//! of seconds costs one wake-up rather than one per level of a timer wheel.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::link::Link;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// A caller is watching the link itself.
    Nothing,
    Input,
    InputAndRoom,
}

impl Watch {
    fn event(self) -> EpollEvent {
        let flags = match self {
            // A hang-up is always reported; this makes it only once.
            Self::Nothing => EpollFlags::EPOLLONESHOT,
            Self::Input => EpollFlags::EPOLLIN,
            Self::InputAndRoom => EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT,
        };
        EpollEvent::new(flags, 0)
    }
}

#[derive(Debug)]
pub struct Gate {
    epoll: Epoll,
    timer: TimerFd,
    watch: Watch,
    alarm: Option<Instant>,
}

impl Gate {
    pub fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(&timer, Watch::Input.event())?;
        Ok(Self {
            epoll,
            timer,
            watch: Watch::Input,
            alarm: None,
        })
    }

    pub fn add(&mut self, link: &Link) -> io::Result<()> {
        self.watch = Watch::Input;
        Ok(self.epoll.add(link, self.watch.event())?)
    }

    pub fn remove(&mut self, link: &Link) {
        // It fails only if the link was never added.
        let _ = self.epoll.delete(link);
    }

    pub fn watch(&mut self, link: &Link, watch: Watch) {
        if std::mem::replace(&mut self.watch, watch) != watch {
            // Changing a registration allocates nothing, so it cannot fail.
            let _ = self.epoll.modify(link, &mut watch.event());
        }
    }

    pub fn alarm(&self) -> Option<Instant> {
        self.alarm
    }

    /// Setting the timer also clears it if it has fired.
    pub fn set_alarm(&mut self, now: Instant, at: Option<Instant>) {
        self.alarm = at;
        // These fail only for a bad descriptor or time. Zero would disarm it.
        let _ = match at.map(|at| at.saturating_duration_since(now)) {
            Some(wait) => self.timer.set(
                Expiration::OneShot(wait.max(Duration::from_nanos(1)).into()),
                TimerSetTimeFlags::empty(),
            ),
            None => self.timer.unset(),
        };
    }

    /// Whether nothing is ready. The task must see this before it sleeps: it
    /// also drops stale entries from epoll's ready list, behind which the next
    /// change of `watch` would signal nothing.
    pub fn is_quiet(&self) -> bool {
        self.epoll
            .wait(&mut [EpollEvent::empty(); 2], EpollTimeout::ZERO)
            == Ok(0)
    }
}

impl AsFd for Gate {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
