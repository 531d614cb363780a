//! Runs one exchange at a time with a uFR, and ends the link on any packet that does not fit.
//!
//! An APDU may take many exchanges, which read best as `async` code. That code awaits nothing but
//! the shared [`State`], so it needs no runtime and no clock. `Translator` puts bytes and the time
//! into the state, polls the future by hand, and takes out what is to be sent.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use parking_lot::{Mutex, MutexGuard};

use super::carried::Carried;
use super::error::UfrError;
use super::packet::{Decoder, Item, Kind, Packet, Request, code};
use super::remark::Remark;
use crate::proto::{BulkCommand, Identity, Message};

/// What the reader sends when it has started.
const BOOT_BYTES: [u8; 4] = [0x03, 0x55, 0x55, 0xBB];

pub const PING: Request<'_> = Request::new(code::READER_TYPE, [0, 0]);

/// The reply, or the reader's error code.
pub type Answer = Result<Packet, u8>;

/// All that passes between `Translator` and the `async` code that it polls.
#[derive(Debug)]
pub struct State {
    pub now: Instant,
    /// When the wait that is under way ends.
    pub wake_at: Option<Instant>,
    pub input: Decoder,
    noise_tail: [u8; BOOT_BYTES.len()],
    /// The bytes to send to the reader.
    pub output: BytesMut,
    /// The messages to send to the session.
    pub messages: Vec<Message>,
    /// The session's commands that have not been begun.
    pub commands: VecDeque<BulkCommand>,
    pub identity: Option<Identity>,
    /// Whether the session has sent its SET CONFIGURATION to start.
    pub is_started: bool,
    pub carried: Carried,
    pub remarks: Vec<Remark>,
    last_remark: Option<Remark>,
}

impl State {
    /// Returns the next packet, and skips noise. `is_wary` is set while a reply with a card's data
    /// is due. If that reply's head were damaged, its data could pass for a packet.
    fn next_packet(&mut self, is_wary: bool) -> Result<Option<Packet>, UfrError> {
        loop {
            match self.input.decode()? {
                None => return Ok(None),
                Some(Item::Packet(packet)) => return Ok(Some(packet)),
                Some(Item::Noise(byte)) if is_wary && Kind::is_mark_of_an_answer(byte) => {
                    return Err(UfrError::Noise);
                }
                // The reader can be set to send UIDs as text, at any time.
                Some(Item::Noise(byte)) => self.on_noise(byte)?,
            }
        }
    }

    fn on_noise(&mut self, byte: u8) -> Result<(), UfrError> {
        self.noise_tail.rotate_left(1);
        self.noise_tail[BOOT_BYTES.len() - 1] = byte;
        if self.noise_tail == BOOT_BYTES {
            return Err(UfrError::Restarted);
        }
        Ok(())
    }

    /// Drops all that has come before the reply to `code`. Only a restart is an error.
    fn skip_to_reply(&mut self, code: Option<u8>) -> Result<Option<Packet>, UfrError> {
        while let Ok(Some(item)) = self.input.decode() {
            match item {
                Item::Packet(packet) if packet.kind == Kind::Reply && Some(packet.code) == code => {
                    return Ok(Some(packet));
                }
                Item::Packet(_) => {}
                Item::Noise(byte) => self.on_noise(byte)?,
            }
        }
        Ok(None)
    }

    /// Fails if an answer has come, for use while none is due.
    pub fn expect_nothing(&mut self) -> Result<(), UfrError> {
        while let Some(packet) = self.next_packet(false)? {
            if packet.kind != Kind::KeepAlive {
                return Err(UfrError::Mismatch);
            }
        }
        Ok(())
    }

    /// Records an exchange for the trace. A poll like the one just before is left out, since polls
    /// would drown all else.
    fn remark(&mut self, request: &Request<'_>, answer: &Answer) {
        let remark = Remark {
            code: request.code,
            parameters: request.parameters,
            sent: request.data.len(),
            answer: answer
                .as_ref()
                .map(|reply| (reply.parameters, reply.data.len()))
                .map_err(|code| *code),
        };
        let is_poll = [code::UID, code::R_BLOCK].contains(&request.code);
        let is_repeat = self.last_remark == Some(remark);
        self.last_remark = Some(remark);
        if !(is_poll && is_repeat) {
            self.remarks.push(remark);
        }
    }
}

/// A handle on the shared state. Its clones all refer to the same one.
#[derive(Clone, Debug)]
pub struct Line {
    state: Arc<Mutex<State>>,
    pub reply_timeout: Duration,
}

impl Line {
    pub fn new(now: Instant, reply_timeout: Duration, carried: Carried) -> Self {
        let state = State {
            now,
            wake_at: None,
            input: Decoder::default(),
            noise_tail: Default::default(),
            output: BytesMut::new(),
            messages: Vec::new(),
            commands: VecDeque::new(),
            identity: None,
            is_started: false,
            carried,
            remarks: Vec::new(),
            last_remark: None,
        };
        Self {
            state: Arc::new(Mutex::new(state)),
            reply_timeout,
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn now(&self) -> Instant {
        self.state().now
    }

    /// Waits until `find` returns something. Returns `None` if the time `until` comes first.
    pub async fn wait<T>(
        &self,
        until: Option<Instant>,
        mut find: impl FnMut(&mut State) -> Option<T>,
    ) -> Option<T> {
        poll_fn(|_| {
            let state = &mut *self.state();
            state.wake_at = until;
            match find(state) {
                None if until.is_none_or(|until| state.now < until) => Poll::Pending,
                found => Poll::Ready(found),
            }
        })
        .await
    }

    pub async fn pause(&self, time: Duration) {
        self.wait(Some(self.now() + time), |_| None::<()>).await;
    }

    /// A pause that drops all that comes, and that a restart ends.
    pub async fn drain(&self, time: Duration) -> Result<(), UfrError> {
        let restart = |state: &mut State| state.skip_to_reply(None).err();
        match self.wait(Some(self.now() + time), restart).await {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// Sends a command and waits for its answer. A command with data goes in two parts: the head,
    /// and after the reader's acknowledgement the extension. Any other packet ends the link.
    pub async fn exchange(&self, request: Request<'_>) -> Result<Answer, UfrError> {
        self.state().expect_nothing()?;
        self.state().output.extend(request.head());
        let mut extension = request.extension();
        let mut until = self.now() + self.reply_timeout;
        let answer = loop {
            let is_wary = extension.is_empty() && !request.data.is_empty();
            let packet = self
                .wait(Some(until), |state| state.next_packet(is_wary).transpose())
                .await;
            let packet = match packet {
                Some(packet) => packet?,
                None if self.state().input.is_empty() => return Err(UfrError::NoAnswer),
                None => return Err(UfrError::HalfPacket),
            };
            let is_ours = packet.code == request.code;
            let is_all_sent = extension.is_empty();
            match packet.kind {
                Kind::Error => break Err(packet.code),
                Kind::Reply if is_ours && is_all_sent => break Ok(packet),
                Kind::Acknowledgement if is_ours && !is_all_sent => {
                    self.state().expect_nothing()?;
                    self.state().output.extend(std::mem::take(&mut extension));
                    self.state().carried.unanswered = request.data.into();
                }
                // A keep-alive renews an APDU's deadline, and the session limits the total. This is
                // a guess: keep-alives are documented only for formatting a card.
                Kind::KeepAlive if is_ours && is_all_sent && request.code == code::APDU => {}
                Kind::KeepAlive => continue,
                _ => return Err(UfrError::Mismatch),
            }
            until = self.now() + self.reply_timeout;
        };
        // With two answers, there is no telling which is ours.
        self.state().expect_nothing()?;
        self.state().carried.unanswered.clear();
        self.state().remark(&request, &answer);
        if !extension.is_empty() {
            // If that error was a stray one, the reader takes whatever comes next for the extension.
            self.state().output.extend(vec![0; extension.len()]);
            self.catch_up(PING, self.reply_timeout).await?;
        }
        Ok(answer)
    }

    /// Sends a command that cannot fail, and skips everything before its reply. The reader answers
    /// in order, so whatever was on its way from before is then gone.
    pub async fn catch_up(
        &self,
        request: Request<'_>,
        patience: Duration,
    ) -> Result<Packet, UfrError> {
        self.state().output.extend(request.head());
        let find = |state: &mut State| state.skip_to_reply(Some(request.code)).transpose();
        let reply = self.wait(Some(self.now() + patience), find).await;
        let reply = reply.ok_or(UfrError::NoAnswer)??;
        self.state().remark(&request, &Ok(reply.clone()));
        Ok(reply)
    }
}
