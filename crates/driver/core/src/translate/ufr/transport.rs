//! Does a translator's I/O: it moves bytes between the translator and the uFR's real link, and
//! messages between the translator and the session. It runs on the thread that all readers share,
//! so it never blocks.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tokio::time::sleep_until;

use super::Timing;
use super::carried::Carried;
use super::error::UfrError;
use super::remark::Remarks;
use super::translator::Translator;
use crate::cause::Trouble;
use crate::link::{Link, PORT_LIMIT, Port, WatchedLink, broke, close_port, drop_elsewhere};
use crate::proto::{Identity, Message};
use crate::translate::HostSocket;

/// The wait before writing again to a port that has no room. That is rare with packets this short.
const FULL_RETRY: Duration = Duration::from_millis(10);
const READ_LEN: usize = 1024;
/// A reader that answers while this much is still unsent cannot have seen the commands.
const MAX_UNSENT: usize = 64 * 1024;

#[derive(Debug)]
pub struct Transport {
    /// `None` once it is closed.
    open: Option<WatchedLink>,
    translator: Translator,
    unsent: BytesMut,
    remarks: Option<Remarks>,
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Transport {
    pub fn new(link: Link, carried: Carried, remarks: Option<Remarks>) -> Result<Self, Trouble> {
        let translator = Translator::new(Instant::now(), Timing::default(), carried);
        Ok(Self {
            open: Some(WatchedLink::new(link).map_err(broke)?),
            translator,
            unsent: BytesMut::new(),
            remarks,
        })
    }

    /// Starts the translator afresh.
    pub async fn greet(&mut self, timing: Timing) -> Result<Identity, Trouble> {
        self.translator = Translator::new(Instant::now(), timing, self.carried());
        self.unsent.clear();
        loop {
            self.step()?;
            match self.translator.identity() {
                Some(identity) => return Ok(identity),
                None => self.receive().await?,
            }
        }
    }

    /// Ends without an error when the session closes its socket.
    pub async fn relay(&mut self, socket: &mut HostSocket) -> Result<(), Trouble> {
        loop {
            for message in self.step()? {
                socket.queue(&message);
            }
            if socket.flush_when_there_is_room().await.is_err() {
                return Ok(());
            }
            tokio::select! {
                // If the session has given up, no more of its command is written.
                biased;
                command = socket.receive() => match command {
                    Ok(command) => self.translator.on_command(Instant::now(), command),
                    Err(_) => return Ok(()),
                },
                received = self.receive() => received?,
            }
        }
    }

    fn step(&mut self) -> Result<Vec<Message>, Trouble> {
        let outputs = self.translator.step(Instant::now())?;
        if let Some(remarks) = &self.remarks {
            for remark in outputs.remarks {
                remarks.add(remark);
            }
        }
        self.unsent.extend(outputs.to_reader);
        if let Some(open) = self.open.as_ref().filter(|_| !self.unsent.is_empty()) {
            match open.link().write(&self.unsent) {
                Ok(count) => self.unsent.advance(count),
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(broke(error)),
            }
        }
        if self.unsent.len() > MAX_UNSENT {
            return Err(UfrError::Mismatch.into());
        }
        Ok(outputs.to_session)
    }

    /// Returns when the next step is due. Safe to cancel.
    async fn receive(&mut self) -> Result<(), Trouble> {
        let open = self
            .open
            .as_ref()
            .ok_or_else(|| broke(ErrorKind::NotConnected.into()))?;
        let retry = (!self.unsent.is_empty()).then(|| Instant::now() + FULL_RETRY);
        let due = self
            .translator
            .poll_timeout()
            .into_iter()
            .chain(retry)
            .min();
        let mut buffer = [0; READ_LEN];
        let read = tokio::select! {
            biased;
            read = open.read(&mut buffer) => read,
            // What has come meanwhile is not late, even if we are.
            () = sleep_until(due.unwrap_or_else(Instant::now).into()), if due.is_some() => open.link().read(&mut buffer),
        };
        let has_more = matches!(read, Ok(READ_LEN));
        match read {
            Ok(count) => self.translator.on_bytes(&buffer[..count]),
            Err(error) if is_transient(&error) => {}
            Err(error) => return Err(broke(error)),
        }
        // A flood on this link must not starve the others.
        if has_more {
            tokio::task::yield_now().await;
        } else {
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    pub fn carried(&self) -> Carried {
        self.translator.carried()
    }

    pub fn port(&self) -> Option<&Arc<Port>> {
        self.open.as_ref()?.link().port()
    }

    /// Closes the link, which takes back whatever a USB adapter has not sent yet.
    pub async fn close(mut self) {
        if let Some(Link::Serial(port)) = self.open.take().map(WatchedLink::into_link) {
            close_port(port, PORT_LIMIT).await;
        }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if let Some(open) = self.open.take() {
            drop_elsewhere(open.into_link());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;
    use std::task::{Context, Waker};

    use super::*;

    fn transport() -> (Transport, UnixStream) {
        let (near, far) = UnixStream::pair().unwrap();
        let transport = Transport::new(Link::socket(near), Carried::default(), None);
        (transport.unwrap(), far)
    }

    #[tokio::test]
    async fn a_flood_gives_the_thread_back_after_each_read() {
        let (mut transport, mut far) = transport();
        far.write_all(&[0x42; 8 * READ_LEN]).unwrap();
        transport.receive().await.unwrap();
        let mut context = Context::from_waker(Waker::noop());
        let receive = std::pin::pin!(transport.receive());
        assert!(receive.poll(&mut context).is_pending());
    }

    #[tokio::test]
    async fn commands_do_not_pile_up_for_a_reader_that_takes_none() {
        let (mut transport, _far) = transport();
        let ends = (0..10_000).any(|_| {
            transport.unsent.extend([0; READ_LEN]);
            transport.step().is_err()
        });
        assert!(ends && transport.unsent.len() < 2 * MAX_UNSENT);
    }
}
