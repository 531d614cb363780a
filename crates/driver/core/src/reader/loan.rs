//! A blocking caller reads the link itself for the length of its own exchange.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::core::{Core, READ_LEN};
use crate::link::{Link, WAIT_MS};
use crate::session::{Request, Response};

/// How long a caller watches the link. Past this, the cost of a thread switch no longer shows.
const LOAN: Duration = Duration::from_millis(WAIT_MS as u64);

/// The reader's lock, and its link if that was free. However this is dropped,
/// even by a panic, the task gets the link back.
pub struct Loan<'a> {
    core: MutexGuard<'a, Core>,
    link: Option<Link>,
}

impl<'a> Loan<'a> {
    pub fn take(core: &'a Mutex<Core>) -> Self {
        let mut core = core.lock();
        let link = core.borrow_link();
        Self { core, link }
    }

    /// If the response is not there on return, the task brings it.
    pub fn request(mut self, request: Request) -> oneshot::Receiver<Response> {
        let (_, response) = self.core.submit(request);
        let Some(link) = &self.link else {
            return response;
        };
        let mut buffer = [0; READ_LEN];
        let mut now = Instant::now();
        let until = now + LOAN;
        while response.is_empty() && self.core.only_awaits_input() && now < until {
            let read = MutexGuard::unlocked(&mut self.core, || link.read_waiting(&mut buffer));
            now = Instant::now();
            self.core
                .take_borrowers_read(now, read.map(|count| &buffer[..count]));
        }
        response
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if let Some(link) = self.link.take() {
            self.core.return_link(link);
        }
    }
}
