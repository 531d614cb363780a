//! Plays a TCP coupler towards the session, and the host towards a uFR. It does no I/O and reads no
//! clock, so that it can be tested on a simulated one.
//!
//! `serve` is the work of one link, written as `async` code. [`Translator`] polls that future by
//! hand, and meanwhile answers control commands and sends time extensions.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::BytesMut;

use super::Timing;
use super::card_type::CardType;
use super::carried::Carried;
use super::error::UfrError;
use super::field::{Failure, Field};
use super::line::{Line, State};
use super::packet::MAX_DATA;
use super::remark::Remark;
use super::storage::Storage;
use super::{escapes, greeting};
use crate::proto::{BulkCommand, Command, Identity, Message, Op, SlotError};
use crate::translate::ExtensionTimer;

/// The most bytes that the reader may send between two writes to it. Its longest packet has 262.
const MAX_INPUT: usize = 64 * 1024;

/// The translator for one link. After an error it must be dropped.
pub struct Translator {
    line: Line,
    /// The future of `serve`.
    program: Pin<Box<dyn Future<Output = Result<Infallible, UfrError>> + Send>>,
    /// The command that the session waits on, and when to ask for more time.
    pending: Option<(BulkCommand, ExtensionTimer)>,
    /// How many bytes have come since the last write.
    received: usize,
}

impl std::fmt::Debug for Translator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Translator").finish_non_exhaustive()
    }
}

/// What is due after a step.
#[derive(Debug, Default)]
pub struct Outputs {
    pub to_reader: BytesMut,
    pub to_session: Vec<Message>,
    pub remarks: Vec<Remark>,
}

impl Translator {
    pub fn new(now: Instant, timing: Timing, carried: Carried) -> Self {
        let line = Line::new(now, timing.reply_timeout, carried);
        let program = Box::pin(serve(line.clone(), timing));
        Self {
            line,
            program,
            pending: None,
            received: 0,
        }
    }

    /// Returns the reader's identity once the greeting is over. The session may then begin.
    pub fn identity(&self) -> Option<Identity> {
        self.line.state().identity.clone()
    }

    /// Returns what the next link's translator must be given.
    pub fn carried(&self) -> Carried {
        self.line.state().carried.clone()
    }

    pub fn on_bytes(&mut self, bytes: &[u8]) {
        self.received = self.received.saturating_add(bytes.len());
        if self.received <= MAX_INPUT {
            self.line.state().input.push(bytes);
        }
    }

    pub fn on_command(&mut self, now: Instant, command: Command) {
        let state = &mut *self.line.state();
        match command {
            Command::Bulk(command) => {
                state.commands.push_back(command.clone());
                self.pending = Some((command, ExtensionTimer::endless(now)));
            }
            control => {
                if matches!(control, Command::SetConfiguration(set) if !set.stops()) {
                    state.is_started = true;
                }
                if let Some(identity) = &state.identity {
                    state.messages.push(identity.answer(&control));
                }
            }
        }
    }

    /// Does all that can be done by `now`. Call it after `new`, after any input, and at `poll_timeout`.
    pub fn step(&mut self, now: Instant) -> Result<Outputs, UfrError> {
        if self.received > MAX_INPUT {
            return Err(UfrError::Flood);
        }
        self.line.state().now = now;
        let mut context = Context::from_waker(Waker::noop());
        if let Poll::Ready(Err(error)) = self.program.as_mut().poll(&mut context) {
            return Err(error);
        }
        let state = &mut *self.line.state();
        let is_reply = |message: &Message| matches!(message, Message::Bulk(_));
        if state.messages.iter().any(is_reply) {
            self.pending = None;
        }
        if let Some((command, extensions)) = &mut self.pending
            && extensions.take_due(now)
        {
            state.messages.push(Message::Bulk(command.time_extension()));
        }
        if !state.output.is_empty() {
            self.received = 0;
        }
        Ok(Outputs {
            to_reader: state.output.split(),
            to_session: std::mem::take(&mut state.messages),
            remarks: std::mem::take(&mut state.remarks),
        })
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let extension = self.pending.as_ref().and_then(|(_, timer)| timer.due_at());
        extension.into_iter().chain(self.line.state().wake_at).min()
    }
}

/// Greets the reader, waits for the session's start, and then polls and runs commands until the
/// link fails.
async fn serve(line: Line, timing: Timing) -> Result<Infallible, UfrError> {
    let (identity, firmware) = greeting::greet(&line).await?;
    line.state().identity = Some(identity.clone());
    let start = |state: &mut State| {
        state
            .expect_nothing()
            .map(|()| state.is_started.then_some(()))
            .transpose()
    };
    line.wait(None, start).await.transpose()?;

    let mut field = Field::new(line.clone(), timing);
    let mut storage = Storage::default();
    field.start().await?;
    loop {
        if line.now() >= field.next_poll {
            field.poll().await?;
        }
        let next = |state: &mut State| {
            state
                .expect_nothing()
                .map(|()| state.commands.pop_front())
                .transpose()
        };
        let Some(command) = line.wait(Some(field.next_poll), next).await.transpose()? else {
            continue;
        };
        let result = match command.op {
            _ if command.tag.slot != 0 => Err(Failure::Slot(SlotError::BAD_SLOT)),
            Op::Escape => Ok(escapes::escape(&line, &identity, &firmware, &command.data).await?),
            Op::GetSlotStatus => Ok(Vec::new()),
            Op::IccPowerOff => {
                field.power_off().await?;
                Ok(Vec::new())
            }
            Op::IccPowerOn => {
                storage.close_sector();
                field.power_on().await
            }
            Op::XfrBlock => transmit(&mut field, &mut storage, &command.data).await,
        };
        let reply = match result {
            Ok(data) => command.done(field.status(), data.into()),
            Err(Failure::Slot(error)) => command.failed(field.status(), error),
            Err(Failure::Link(error)) => return Err(error),
        };
        line.state().messages.push(Message::Bulk(reply));
    }
}

async fn transmit(
    field: &mut Field,
    storage: &mut Storage,
    apdu: &[u8],
) -> Result<Vec<u8>, Failure> {
    let card = field
        .card
        .clone()
        .filter(|card| card.is_powered)
        .ok_or(Failure::MUTE)?;
    match (card.kind, apdu) {
        _ if apdu.len() > MAX_DATA => Err(Failure::Slot(SlotError::TOO_LONG)),
        (CardType::Smart, [0x00..=0xFE, ..]) => field.transmit(apdu).await,
        _ => storage.run(field, &card, apdu).await,
    }
}
