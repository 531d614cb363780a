//! The test plays the task, so that each step comes when it says.

use std::fs::File;
use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use oneshot::error::TryRecvError;
use parking_lot::Mutex;

use super::*;
use crate::link::SerialPort;
use crate::proto::{Duplex, Framing};
use crate::reader::borrowed_link::BorrowedLink;
use crate::reader::{Callers, Poller};
use crate::session::{Medium, RequestError};
use ccid_bridge_sim::{ClientId, Coupler, Output, Profile};

const ESCAPE: Request = Request::Escape {
    slot: 0,
    data: Bytes::from_static(&[0x58, 0x20, 0x01]),
};

struct Bench {
    core: Mutex<Core>,
    coupler: Coupler,
    client: ClientId,
    /// The coupler's end of a pseudo-terminal.
    line: File,
    _poller: Poller,
}

impl Bench {
    /// A serial link that is up and idle.
    fn new() -> Self {
        let terminal = nix::pty::openpty(None, None).unwrap();
        fcntl(&terminal.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let port = SerialPort {
            path: nix::unistd::ttyname(&terminal.slave).unwrap(),
            baud: 38_400,
            fast_baud: None,
            reset_line: None,
            rs485: None,
        };
        // No deadline passes by itself, however slow the machine is.
        let settings = Settings {
            reply_timeout: Some(Duration::from_secs(600)),
            heartbeat: Some(Duration::from_secs(3600)),
            ..Settings::new(Medium::SERIAL, Framing::Binary, Duplex::Full)
        };
        let poller = Poller::start(Callers::Threads).unwrap();
        let mut core = Core::new("test", settings, poller.register(), Box::new(|_| {}));
        assert!(matches!(core.take_job(), Some(IoJob::Connect)));
        core.connected(Ok(Link::Serial(Arc::new(port.open().unwrap()))));
        let mut coupler = Coupler::new(Profile::new(Framing::Binary));
        let mut bench = Self {
            core: Mutex::new(core),
            client: coupler.connect(Instant::now()),
            coupler,
            line: terminal.master.into(),
            _poller: poller,
        };
        bench.run_until(|core| core.session.is_idle());
        bench
    }

    /// Returns whether the coupler has sent anything.
    fn answer(&mut self) -> bool {
        let mut buffer = [0; 256];
        let mut has_sent = false;
        if let Ok(count) = self.line.read(&mut buffer) {
            self.coupler
                .receive(Instant::now(), self.client, &buffer[..count]);
        }
        while let Some(output) = self.coupler.poll_output() {
            if let Output::Send(_, bytes) = output {
                self.line.write_all(&bytes).unwrap();
                has_sent = true;
            }
        }
        has_sent
    }

    fn run_until(&mut self, mut is_done: impl FnMut(&Core) -> bool) {
        let end = Instant::now() + Duration::from_secs(30);
        while !is_done(self.core.get_mut()) {
            assert!(Instant::now() < end, "it never happened");
            self.answer();
            self.core.get_mut().turn();
        }
    }

    /// Whether the task has been woken since this was last asked.
    fn is_woken(&mut self) -> bool {
        let notify = &self.core.get_mut().registration.wakeup.notify;
        std::pin::pin!(notify.notified()).enable()
    }
}

#[tokio::test]
async fn while_the_link_is_borrowed_the_task_neither_reads_it_nor_keeps_an_alarm() {
    let mut bench = Bench::new();
    let core = bench.core.get_mut();
    let link = core.borrow_link().unwrap();
    assert!(core.borrow_link().is_none());
    let (_, mut response) = core.submit(ESCAPE);
    while !bench.answer() {}
    let descriptor = link.descriptor().unwrap();
    let input = nix::poll::PollFd::new(descriptor, nix::poll::PollFlags::POLLIN);
    assert_eq!(nix::poll::poll(&mut [input], 30_000_u16), Ok(1));

    let core = bench.core.get_mut();
    assert!(!core.turn());
    assert_eq!(response.try_recv(), Err(TryRecvError::Empty));
    assert_eq!(core.registration.alarm(), None);
    core.return_link(link);
    assert_eq!(core.registration.alarm(), core.session.poll_timeout());
    assert!(core.borrow_link().is_none(), "a command is under way");
    bench.run_until(|_| !response.is_empty());
    assert!(response.try_recv().unwrap().is_ok());
}

#[tokio::test]
async fn a_borrow_that_runs_out_leaves_the_request_to_the_task() {
    let mut bench = Bench::new();
    let mut response = BorrowedLink::take(&bench.core).request(ESCAPE);
    assert!(response.is_empty() && !bench.core.get_mut().is_borrowed);
    bench.run_until(|_| !response.is_empty());
    assert!(response.try_recv().unwrap().is_ok());
}

#[tokio::test]
async fn a_panic_during_a_borrow_gives_the_link_back() {
    let mut bench = Bench::new();
    bench.is_woken();
    let panics = AssertUnwindSafe(|| {
        let _borrowed = BorrowedLink::take(&bench.core);
        std::panic::resume_unwind(Box::new(()));
    });
    catch_unwind(panics).unwrap_err();
    assert!(bench.is_woken());
    let (_, response) = bench.core.get_mut().submit(ESCAPE);
    bench.run_until(|_| !response.is_empty());
}

#[tokio::test]
async fn a_port_that_fails_during_a_borrow_is_closed_by_the_task_before_anyone_is_told() {
    let mut bench = Bench::new();
    let core = bench.core.get_mut();
    let link = core.borrow_link().unwrap();
    let (_, mut response) = core.submit(ESCAPE);
    core.link_failed(broke(ErrorKind::BrokenPipe.into()));
    assert!(core.take_job().is_none(), "the borrower still has the port");
    bench.is_woken();
    bench.core.get_mut().return_link(link);
    assert!(bench.is_woken());

    let core = bench.core.get_mut();
    let Some(IoJob::ClosePort(port)) = core.take_job() else {
        panic!("the port is not closed");
    };
    assert!(Arc::into_inner(port).is_some());
    core.turn();
    assert!(core.suspended && response.is_empty() && core.borrow_link().is_none());
    assert_eq!(core.view.state, LinkState::Up);
    core.resume(Ok(()));
    let lost = RequestError::LinkLost(Fault::Link(broke(ErrorKind::BrokenPipe.into())));
    assert_eq!(response.try_recv(), Ok(Err(lost)));
    assert_eq!(core.view.state, LinkState::Down);
}

#[tokio::test]
async fn a_closed_reader_exits_after_its_port_is_closed_and_keeps_no_caller() {
    let mut bench = Bench::new();
    bench.core.get_mut().close();
    bench.run_until(Core::session_has_ended);
    let core = bench.core.get_mut();
    assert!(matches!(core.take_job(), Some(IoJob::ClosePort(_))));
    let (_, mut early) = core.submit(ESCAPE);
    assert!(core.take_job().is_none() && !core.is_closed());
    core.resume(Ok(()));
    assert!(matches!(core.take_job(), Some(IoJob::Exit)) && core.is_closed());
    assert_eq!(core.submit(ESCAPE).1.try_recv(), Err(TryRecvError::Closed));
    core.abandon();
    assert_eq!(early.try_recv(), Err(TryRecvError::Closed));
}

#[tokio::test]
async fn a_reader_whose_task_has_gone_fails_its_callers_and_sets_no_alarm() {
    let mut bench = Bench::new();
    let core = bench.core.get_mut();
    let link = core.borrow_link().unwrap();
    let (_, mut response) = core.submit(ESCAPE);
    core.abandon();
    core.return_link(link);
    assert_eq!(response.try_recv(), Err(TryRecvError::Closed));
    assert_eq!(core.submit(ESCAPE).1.try_recv(), Err(TryRecvError::Closed));
    assert_eq!(core.view.state, LinkState::Down);
    assert!(core.take_job().is_none() && core.registration.alarm().is_none());
}

#[tokio::test]
async fn the_alarm_stays_early_between_requests_and_an_idle_turn_corrects_it() {
    let mut bench = Bench::new();
    let (_, response) = bench.core.get_mut().submit(ESCAPE);
    let for_the_reply = bench.core.get_mut().registration.alarm();
    bench.run_until(|_| !response.is_empty());
    let core = bench.core.get_mut();
    let for_the_heartbeat = core.session.poll_timeout();
    assert!(for_the_reply.is_some() && for_the_reply < for_the_heartbeat);
    assert_eq!(core.registration.alarm(), for_the_reply);
    core.turn();
    assert_eq!(core.registration.alarm(), for_the_heartbeat);
}

#[tokio::test]
async fn an_alarm_that_goes_off_early_during_a_request_is_set_again() {
    let mut bench = Bench::new();
    let core = bench.core.get_mut();
    core.registration.set_alarm(Some(Instant::now()));
    let (_, response) = core.submit(ESCAPE);
    core.turn();
    assert!(response.is_empty());
    assert_eq!(core.registration.alarm(), core.session.poll_timeout());
}
