//! Lets a blocking caller read the link itself, for the length of its own exchange.
//!
//! Otherwise the readers' thread would have to be woken for the reply, and would then have to wake
//! the caller. This saves those thread switches on each APDU that is answered quickly.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::core::{Core, READ_LEN};
use crate::link::{Link, WAIT_MS};
use crate::session::{Request, Response};

/// How long a caller reads the link. Past this, the cost of a thread switch no longer shows.
const BORROW_LIMIT: Duration = Duration::from_millis(WAIT_MS as u64);

/// A guard that holds the reader's lock, and its link if that was free. However the guard is
/// dropped, even by a panic, the task gets the link back.
pub struct BorrowedLink<'a> {
    core: MutexGuard<'a, Core>,
    link: Option<Link>,
}

impl<'a> BorrowedLink<'a> {
    pub fn take(core: &'a Mutex<Core>) -> Self {
        let mut core = core.lock();
        let link = core.borrow_link();
        Self { core, link }
    }

    /// Submits the request, and reads the link for a moment. If the response has not come by then,
    /// the task delivers it.
    pub fn request(mut self, request: Request) -> oneshot::Receiver<Response> {
        let (_, response) = self.core.submit(request);
        let Some(link) = &self.link else {
            return response;
        };
        let mut buffer = [0; READ_LEN];
        let mut now = Instant::now();
        let until = now + BORROW_LIMIT;
        while response.is_empty() && self.core.only_awaits_input() && now < until {
            let read = MutexGuard::unlocked(&mut self.core, || link.read_waiting(&mut buffer));
            now = Instant::now();
            let bytes = read.map(|count| &buffer[..count]);
            self.core.take_borrowers_read(now, bytes);
        }
        response
    }
}

impl Drop for BorrowedLink<'_> {
    fn drop(&mut self) {
        if let Some(link) = self.link.take() {
            self.core.return_link(link);
        }
    }
}
