//! Passes the attached client's commands to the reader, and the reader's cards to the client.
//!
//! To the client, this is a coupler that takes one bulk command at a time. It sends time extensions
//! while the real coupler works. It also tracks which card the client believes to be in each slot,
//! so that a command meant for one card never reaches the next.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::handshake::StartingClient;
use crate::proto::{
    BulkCommand, BulkReply, CardStatus, Command, Identity, LinkStatus, Message, Notification, Op,
    SlotChange, SlotError,
};
use crate::reader::{Reader, View};
use crate::session::{CardId, Request, RequestError, Response};
use crate::translate::{ExtensionTimer, HostSocket};

/// What a bulk command calls for.
enum Step {
    Forward(Request),
    Answer(BulkReply),
}

/// A slot as the client knows it.
#[derive(Clone, Copy, Debug)]
struct ClientSlot {
    card: Option<CardId>,
    /// Whether this client powered that card. Only then may its APDUs reach it,
    /// so one that crosses the notice of a swap cannot go to the new card.
    powered: bool,
}

impl ClientSlot {
    fn status(self) -> CardStatus {
        match (self.card, self.powered) {
            (None, _) => CardStatus::Absent,
            (_, false) => CardStatus::Inactive,
            (_, true) => CardStatus::Active,
        }
    }
}

/// The client's command that the reader is working on.
struct Pending {
    command: BulkCommand,
    /// The card that the client knew in the slot when it sent the command.
    card: Option<CardId>,
    extensions: ExtensionTimer,
    response: Pin<Box<dyn Future<Output = Response> + Send>>,
}

struct Relay {
    socket: HostSocket,
    /// The reader's state, as it is now.
    view: watch::Receiver<View>,
    identity: Arc<Identity>,
    reader: Reader,
    /// The slots and the tamper switches, as the client was last told of them.
    slots: Vec<ClientSlot>,
    tamper: u8,
    pending: Option<Pending>,
}

/// Serves the client, and returns why that ended. `heard` tracks its signs of life.
pub async fn run(client: StartingClient, reader: Reader, heard: Arc<Mutex<Instant>>) -> io::Error {
    let cards = client.view.borrow().cards;
    let slot_count = usize::from(client.identity.capabilities.slots);
    let slots = cards
        .into_iter()
        .take(slot_count)
        .map(|card| ClientSlot {
            card,
            powered: false,
        })
        .collect();
    let mut relay = Relay {
        socket: client.socket,
        view: client.view,
        identity: client.identity,
        reader,
        slots,
        tamper: 0,
        pending: None,
    };
    let start = Command::SetConfiguration(client.start);
    let Err(error) = relay.serve(start, &heard).await;
    error
}

impl Relay {
    async fn serve(&mut self, start: Command, heard: &Mutex<Instant>) -> io::Result<Infallible> {
        self.on_command(start)?;
        self.catch_up()?;
        // This timer is for time extensions. Setting it for each quick command would cost time, so
        // it is set again only once it has expired, and may expire early.
        let mut alarm = pin!(tokio::time::sleep_until(Instant::now().into()));
        let mut change = pin!(next_change(self.view.clone()));
        loop {
            self.socket.flush()?;
            let due = self
                .pending
                .as_ref()
                .and_then(|pending| pending.extensions.due_at());
            if let Some(due) = due
                && alarm.is_elapsed()
            {
                alarm.as_mut().reset(due.into());
            }
            tokio::select! {
                            biased;
                            response = response_to(&mut self.pending) => self.on_response(response)?,
                            view = &mut change => {
                                change.set(next_change(view?));
                                self.catch_up()?;
                            }
                            command = self.socket.receive() => {
                                *heard.lock() = Instant::now();
                                self.on_command(command?)?;
                            }
            () = &mut alarm, if due.is_some() => self.send_time_extension(heard),
                        }
        }
    }

    /// Asks the client for more time, if that is due. A client that is waiting for us is not stuck.
    fn send_time_extension(&mut self, heard: &Mutex<Instant>) {
        let now = Instant::now();
        if let Some(pending) = &mut self.pending
            && pending.extensions.take_due(now)
        {
            *heard.lock() = now;
            self.socket
                .queue(&Message::Bulk(pending.command.time_extension()));
        }
    }

    /// Tells the client what has changed. If the link has been down, however
    /// briefly, the client's session must end too.
    fn catch_up(&mut self) -> io::Result<()> {
        let view = self.view.borrow().clone();
        let is_same_link = view
            .identity
            .is_some_and(|identity| Arc::ptr_eq(&identity, &self.identity));
        if !is_same_link {
            return Err(io::Error::other("the link to the coupler went down"));
        }
        // Removals go first, so that a swap is never taken for a repeated notice.
        let mut staying = Vec::with_capacity(self.slots.len());
        for (known, card) in self.slots.iter().zip(view.cards) {
            staying.push(if known.card == card { card } else { None });
        }
        self.notify(&staying, view.tamper);
        self.notify(&view.cards, view.tamper);
        Ok(())
    }

    /// Sends a notification if the cards or the tamper switches differ from what the client knows.
    fn notify(&mut self, cards: &[Option<CardId>], tamper: u8) {
        let mut changes = Vec::with_capacity(self.slots.len());
        for (known, &card) in self.slots.iter_mut().zip(cards) {
            let changed = known.card != card;
            if changed {
                *known = ClientSlot {
                    card,
                    powered: false,
                };
            }
            changes.push(SlotChange {
                present: card.is_some(),
                changed,
            });
        }
        let has_tamper_changed = self.tamper != tamper;
        self.tamper = tamper;
        if has_tamper_changed || changes.iter().any(|slot| slot.changed) {
            self.socket
                .queue(&Message::Notify(Notification::new(tamper, &changes)));
        }
    }

    fn on_command(&mut self, command: Command) -> io::Result<()> {
        match command {
            Command::Bulk(_) if self.pending.is_some() => {
                return Err(self.socket.reject(LinkStatus::OVERRUN));
            }
            Command::Bulk(command) => self.on_bulk(command),
            control => {
                self.socket.queue(&self.identity.answer(&control));
                // The real coupler keeps running for the next client.
                if matches!(control, Command::SetConfiguration(set) if set.stops()) {
                    self.socket.flush()?;
                    return Err(io::Error::other("it stopped the reader"));
                }
            }
        }
        Ok(())
    }

    fn on_bulk(&mut self, command: BulkCommand) {
        let slot = command.tag.slot;
        let data = command.data.clone();
        let Some(&known) = self.slots.get(usize::from(slot)) else {
            let reply = command.failed(CardStatus::Absent, SlotError::BAD_SLOT);
            return self.socket.queue(&Message::Bulk(reply));
        };
        let step = match (command.op, known.card) {
            (Op::Escape, _) => Step::Forward(Request::Escape { slot, data }),
            (Op::IccPowerOn, Some(card)) => Step::Forward(Request::PowerOn(card)),
            (Op::IccPowerOff, Some(card)) => Step::Forward(Request::PowerOff(card)),
            (Op::XfrBlock, Some(card)) if known.powered => {
                Step::Forward(Request::Transmit(card, data))
            }
            (Op::GetSlotStatus | Op::IccPowerOff, _) => {
                Step::Answer(command.done(known.status(), Bytes::new()))
            }
            (Op::IccPowerOn | Op::XfrBlock, _) => {
                Step::Answer(command.failed(known.status(), SlotError::ICC_MUTE))
            }
        };
        match step {
            Step::Answer(reply) => self.socket.queue(&Message::Bulk(reply)),
            Step::Forward(request) => {
                self.pending = Some(Pending {
                    command,
                    card: known.card,
                    extensions: ExtensionTimer::endless(Instant::now()),
                    response: Box::pin(self.reader.request(request)),
                });
            }
        }
    }

    fn on_response(&mut self, response: Response) -> io::Result<()> {
        let Some(Pending { command, card, .. }) = self.pending.take() else {
            return Ok(());
        };
        // A good reply goes ahead of news that came after it; a failure follows its cause.
        if response.is_err() {
            self.catch_up()?;
        }
        let known = &mut self.slots[usize::from(command.tag.slot)];
        if matches!(command.op, Op::IccPowerOn | Op::IccPowerOff) {
            known.powered = command.op == Op::IccPowerOn && response.is_ok() && known.card == card;
        }
        let failed = |error| command.failed(known.status(), error);
        let reply = match response {
            Ok(data) => command.done(known.status(), data),
            Err(RequestError::Failed(Some(error))) => failed(error),
            Err(RequestError::Forbidden) => failed(SlotError::FORBIDDEN),
            Err(RequestError::BadAtr(_)) => failed(SlotError::BAD_ATR_TS),
            Err(error @ RequestError::Closed) => return Err(io::Error::other(error)),
            Err(_) => failed(SlotError::ICC_MUTE),
        };
        self.socket.queue(&Message::Bulk(reply));
        Ok(())
    }
}

/// Waits for the view to change. It owns its receiver, so that one wait can last through many commands.
async fn next_change(mut view: watch::Receiver<View>) -> io::Result<watch::Receiver<View>> {
    view.changed().await.map_err(io::Error::other)?;
    Ok(view)
}

/// Waits for the pending command's response, or for ever if there is no such command.
async fn response_to(pending: &mut Option<Pending>) -> Response {
    match pending {
        Some(pending) => pending.response.as_mut().await,
        None => std::future::pending().await,
    }
}
