//! Plays a TCP coupler towards the session, and a GATT client towards the coupler.
//!
//! It does no I/O and keeps no time. One GATT call runs at a time and the
//! session's commands wait behind it, so the session's timeouts also catch a
//! call that hangs. Nothing is ever written twice: any error ends the link.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

use super::BleError;
use super::cards::Cards;
use super::profile::{Dialect, Report};
use crate::proto::{
    Block, BulkCommand, BulkReply, CardStatus, Command, Decoded, Decoder, Endpoint, Framing,
    Identity, LinkStatus, Message, Op, Side, SlotError, Tag, is_slot_control,
};

/// The longest value that ATT allows. BlueZ fits it to the MTU.
const MAX_WRITE: usize = 512;
/// Where a CCID header has its sequence number.
const SEQUENCE_OFFSET: usize = 6;
/// How far an audit's sequence number runs ahead of the session's: well clear
/// of those that it has just used and is about to use.
const AUDIT_LEAD: std::ops::Range<u8> = 96..160;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    Write(Bytes),
    ReadReply,
    /// Any read that crosses the radio link.
    TestRadio,
    ReadBattery,
    /// Anything that bluetoothd answers by itself.
    TestBluez,
}

#[derive(Debug, PartialEq, Eq)]
enum Job {
    /// A sealed command is its header, and the block to send.
    Forward(BulkCommand, Option<Block>),
    /// A GetSlotStatus that the session does not know of.
    Audit(u8),
    Heartbeat,
    ReadBattery,
}

/// The bulk command that the coupler has, or is getting.
#[derive(Debug)]
struct Exchange {
    command: BulkCommand,
    is_audit: bool,
    unwritten: Bytes,
}

#[derive(Debug)]
pub struct Translator {
    dialect: Dialect,
    identity: Identity,
    /// Whether `Call::TestRadio` has a characteristic to read.
    can_read: bool,
    cards: Cards,
    jobs: VecDeque<Job>,
    exchange: Option<Exchange>,
    call: Option<Call>,
    reply_ready: bool,
    /// Whether the session has begun to seal. No clear command or reply crosses the radio then.
    is_sealed: bool,
    replies: Decoder,
    last_sequence: u8,
    audit_leads: std::iter::Cycle<std::ops::Range<u8>>,
    /// For the session.
    pub output: Vec<Message>,
}

impl Translator {
    pub fn new(dialect: Dialect, identity: Identity, status: Report, can_read: bool) -> Self {
        let mut replies = Decoder::new(Framing::Tcp, Side::Coupler).taking_sealed(true);
        replies.set_max_data(identity.capabilities.max_reply());
        Self {
            dialect,
            identity,
            can_read,
            // A reply left by an earlier host must be read, or the flag could not rise again.
            reply_ready: status.reply_ready,
            cards: Cards::new(dialect, status),
            jobs: VecDeque::new(),
            exchange: None,
            call: None,
            is_sealed: false,
            replies,
            last_sequence: 0,
            audit_leads: AUDIT_LEAD.cycle(),
            output: Vec::new(),
        }
    }

    pub fn asleep(&self) -> bool {
        self.cards.asleep()
    }

    pub fn on_command(&mut self, command: Command) {
        match command {
            Command::Bulk(command) => self.forward(command, None),
            Command::Sealed(block) => {
                self.is_sealed = true;
                if let Ok(Command::Bulk(header)) = block.header().try_into() {
                    self.forward(header, Some(block));
                }
            }
            Command::GetStatus => {
                if !self.can_read {
                    self.jobs.push_back(Job::Audit(0));
                }
                self.jobs.push_back(Job::Heartbeat);
                self.audit_powered_cards();
            }
            control => self.tell(self.identity.answer(&control)),
        }
    }

    fn forward(&mut self, command: BulkCommand, sealed: Option<Block>) {
        // Afterwards, nothing would show that it was another card.
        let slot = command.tag.slot;
        if command.op == Op::IccPowerOff && self.cards.to_audit().any(|it| it == slot) {
            self.jobs.push_back(Job::Audit(slot));
        }
        // Nothing else would be asked, and bluetoothd could hang unnoticed.
        if command.op == Op::GetSlotStatus && self.asleep() {
            self.jobs.push_back(Job::Heartbeat);
        }
        self.last_sequence = command.tag.sequence;
        self.jobs.push_back(Job::Forward(command, sealed));
    }

    pub fn read_battery(&mut self) {
        self.jobs.push_back(Job::ReadBattery);
    }

    pub fn on_status(&mut self, value: &[u8]) -> Result<(), BleError> {
        let news = self.cards.on_status(value)?;
        self.tell(Message::Notify(news.notice));
        self.reply_ready |= news.reply_ready;
        if news.suspicious {
            self.audit_powered_cards();
        }
        Ok(())
    }

    /// A new value of the reply characteristic. In chapter 5 that is only
    /// BlueZ's echo of a read.
    pub fn on_reply_value(&mut self, piece: &[u8]) -> Result<(), BleError> {
        if self.dialect == Dialect::SpringCore && !piece.is_empty() && !self.take_piece(piece)? {
            self.report_progress();
        }
        Ok(())
    }

    /// The call to make now, if any. `on_return` must follow before there is another.
    pub fn next_call(&mut self) -> Option<Call> {
        if self.call.is_some() {
            return None;
        }
        while self.call.is_none() {
            self.call = match &mut self.exchange {
                Some(Exchange { unwritten, .. }) if !unwritten.is_empty() => {
                    let length = unwritten.len().min(MAX_WRITE);
                    Some(Call::Write(unwritten.split_to(length)))
                }
                _ if std::mem::take(&mut self.reply_ready) => {
                    self.report_progress();
                    Some(Call::ReadReply)
                }
                Some(_) => return None,
                None => {
                    let job = self.jobs.pop_front()?;
                    self.begin(job)
                }
            };
        }
        self.call.clone()
    }

    /// The call has succeeded; `value` is what it read.
    pub fn on_return(&mut self, value: &[u8]) -> Result<(), BleError> {
        match self.call.take() {
            Some(Call::Write(_)) => self.report_progress(),
            Some(Call::ReadReply) => {
                // An old reply may have been overwritten halfway through a long read.
                let sequence = value.get(SEQUENCE_OFFSET);
                let awaited = sequence.is_some_and(|sequence| self.awaits(*sequence));
                if awaited && !self.take_piece(value)? {
                    return Err(BleError::ReplyLength);
                }
            }
            Some(Call::TestRadio | Call::TestBluez) => self.tell(Message::Status(LinkStatus::OK)),
            Some(Call::ReadBattery) => self.report_progress(),
            None => {}
        }
        Ok(())
    }

    /// Starts an exchange, or settles the job at once, or returns the call that is all of it.
    fn begin(&mut self, job: Job) -> Option<Call> {
        let asleep = self.asleep();
        match job {
            Job::Heartbeat if asleep || !self.can_read => return Some(Call::TestBluez),
            Job::Heartbeat => return Some(Call::TestRadio),
            Job::Audit(_) | Job::ReadBattery if asleep => {}
            Job::Audit(_) if self.is_sealed => {}
            Job::ReadBattery => return Some(Call::ReadBattery),
            Job::Audit(slot) => {
                let lead = self.audit_leads.next().unwrap_or(AUDIT_LEAD.start);
                let sequence = self.last_sequence.wrapping_add(lead);
                let (op, tag, data) = (Op::GetSlotStatus, Tag { slot, sequence }, Bytes::new());
                self.send(BulkCommand { op, tag, data }, None, true);
            }
            // Only an application's own word to the coupler is worth waking it for. A coupler that
            // sleeps has no field to switch.
            Job::Forward(command, _)
                if asleep && (command.op != Op::Escape || is_slot_control(&command.data)) =>
            {
                self.tell(Message::Bulk(match command.op {
                    Op::GetSlotStatus | Op::IccPowerOff => {
                        command.done(CardStatus::Absent, Bytes::new())
                    }
                    _ => command.failed(CardStatus::Absent, SlotError::ICC_MUTE),
                }));
            }
            Job::Forward(command, sealed) => self.send(command, sealed, false),
        }
        None
    }

    fn send(&mut self, command: BulkCommand, sealed: Option<Block>, is_audit: bool) {
        let mut block = BytesMut::new();
        let clear = || Block::from(&Command::Bulk(command.clone()));
        Framing::Tcp.encode(sealed.unwrap_or_else(clear), &mut block);
        // §5.3.3: the endpoint is not transmitted.
        block.advance(1);
        self.exchange = Some(Exchange {
            command,
            is_audit,
            unwritten: block.freeze(),
        });
    }

    fn awaits(&self, sequence: u8) -> bool {
        let exchange = self.exchange.as_ref();
        exchange.is_some_and(|it| it.command.tag.sequence == sequence)
    }

    /// Returns whether the piece ended a reply.
    fn take_piece(&mut self, piece: &[u8]) -> Result<bool, BleError> {
        if self.replies.pending() == 0 {
            self.replies.push(&[Endpoint::BulkToPc as u8]);
        }
        self.replies.push(piece);
        let Some(Decoded::Block(block)) = self.replies.decode()? else {
            return Ok(false);
        };
        // No piece holds parts of two replies, so one was lost or doubled.
        if self.replies.pending() > 0 {
            return Err(BleError::ReplyLength);
        }
        match block.try_into()? {
            Message::Sealed(block) if self.is_sealed => self.on_sealed(block)?,
            Message::Bulk(_) if self.is_sealed => return Err(BleError::ClearReply),
            Message::Bulk(reply) if self.awaits(reply.tag.sequence) => self.on_reply(reply)?,
            _ => {}
        }
        Ok(true)
    }

    /// Only the session can judge it, and it must see every one to keep its chain.
    fn on_sealed(&mut self, block: Block) -> Result<(), BleError> {
        if let Ok(Message::Bulk(header)) = block.header().try_into()
            && header.outcome.is_final()
            && self.awaits(header.tag.sequence)
            && let Some(exchange) = self.exchange.take()
        {
            self.conclude(&exchange, header.card)?;
        }
        self.tell(Message::Sealed(block));
        Ok(())
    }

    fn conclude(&mut self, exchange: &Exchange, card: CardStatus) -> Result<(), BleError> {
        let slot = exchange.command.tag.slot;
        match exchange.command.op {
            _ if !exchange.unwritten.is_empty() => return Err(BleError::EarlyReply),
            _ if exchange.is_audit => {
                for notice in self.cards.on_audit(slot, card) {
                    self.tell(Message::Notify(notice));
                }
            }
            // Its card status is not to be relied on.
            Op::Escape => {}
            Op::IccPowerOff => self.cards.on_reply(slot, CardStatus::Inactive),
            _ => self.cards.on_reply(slot, card),
        }
        Ok(())
    }

    fn on_reply(&mut self, mut reply: BulkReply) -> Result<(), BleError> {
        let is_final = reply.outcome.is_final();
        let Some(exchange) = self.exchange.take_if(|_| is_final) else {
            self.report_progress();
            return Ok(());
        };
        if self.asleep() {
            reply.card = CardStatus::Absent;
        }
        self.conclude(&exchange, reply.card)?;
        if !exchange.is_audit {
            self.tell(Message::Bulk(reply));
        }
        Ok(())
    }

    fn audit_powered_cards(&mut self) {
        for audit in self.cards.to_audit().map(Job::Audit) {
            if !self.jobs.contains(&audit) {
                self.jobs.push_back(audit);
            }
        }
    }

    /// Restarts the session's wait, which then bounds each step of a long
    /// transfer rather than all of it.
    pub fn report_progress(&mut self) {
        let sent = self.exchange.iter().filter(|it| !it.is_audit);
        let queued = self.jobs.iter().filter_map(|job| match job {
            Job::Forward(command, _) => Some(command),
            _ => None,
        });
        let command = sent.map(|it| &it.command).chain(queued).next();
        if let Some(extension) = command.map(BulkCommand::time_extension) {
            self.tell(Message::Bulk(extension));
        }
    }

    fn tell(&mut self, message: Message) {
        self.output.push(message);
    }
}
