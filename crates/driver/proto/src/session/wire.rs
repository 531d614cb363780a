//! Sends one command at a time, keeps its deadlines, and decides which message is its answer.
//!
//! A late or doubled reply must never pass for the answer to a later command, so whatever does
//! not fit is dropped or is a fault. Nothing here sends a command twice, since a card may have
//! carried it out already. On a link with a key, commands are also sealed and replies opened here.

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::receiver::Receiver;
use super::trace::{TraceBuffer, Traffic};
use super::{Fault, LinkInfo, Settings};
use crate::proto::{
    Block, BulkCommand, BulkReply, CardStatus, Channel, Command, DescriptorId, Endpoint, Framing,
    LinkStatus, Message, Op, Outcome, ReplyKind, Tag,
};

/// A reply that bears one of this many earlier sequence numbers is late or
/// doubled, and is dropped. Any other wrong number is a fault.
const STALE_SEQUENCES: u8 = 32;
/// The most that a poll or a heartbeat may take, with all its time extensions. With `LAST_FRAME`
/// and a heartbeat that is overdue it makes 9.9 s, so that no coupler can hide a removal for 10 s.
const CHECK_LIMIT: Duration = Duration::from_millis(3500);
/// How long a frame that is under way may outlast that limit, or the one that follows a removal.
const LAST_FRAME: Duration = Duration::from_millis(400);
/// This is more than the longest frame. A coupler that answers while this much is still unsent
/// cannot have seen the command.
const MAX_UNSENT: usize = 256 * 1024;

/// The command that has been sent and has no final reply yet.
#[derive(Debug)]
struct Pending {
    command: Command,
    sent: Instant,
    /// When the reply must have begun.
    reply_by: Instant,
    /// When time extensions stop counting, and the fault that it then is.
    give_up: (Instant, Fault),
    /// When even a frame that began in time is given up.
    cut_off: Option<Instant>,
    /// When time extensions stop counting, once its card has left.
    removal_limit: Option<Instant>,
    /// Whether the coupler has sent a time extension for it.
    extended: bool,
    /// Whether the line's echo of it has been seen.
    echoed: bool,
}

/// A command's final reply.
#[derive(Debug)]
pub struct Answer {
    pub command: Command,
    pub reply: Message,
    pub took: Duration,
}

#[derive(Debug)]
pub struct Wire {
    pub settings: Settings,
    pub link_info: LinkInfo,
    pub receiver: Receiver,
    pub output: BytesMut,
    pub trace: TraceBuffer,
    /// The AES channel, which exists once the authentication has succeeded.
    pub channel: Option<Channel>,
    pending: Option<Pending>,
    /// The count goes on across recoveries, so that a reply from an earlier link matches nothing.
    next_sequence: u8,
    /// Whether this ASCII line is known to echo.
    echoes: bool,
}

impl Wire {
    pub fn new(settings: Settings) -> Self {
        Self {
            receiver: Receiver::new(&settings),
            link_info: LinkInfo::new(settings.baud),
            settings,
            output: BytesMut::new(),
            trace: TraceBuffer::default(),
            channel: None,
            pending: None,
            next_sequence: 0,
            echoes: false,
        }
    }

    /// Forgets everything in flight, in both directions.
    pub fn reset(&mut self) {
        self.forget_input();
        self.output.clear();
        self.pending = None;
        self.channel = None;
        self.echoes = false;
        self.link_info = LinkInfo::new(self.link_info.baud);
    }

    pub fn forget_input(&mut self) {
        self.receiver = Receiver::new(&self.settings);
    }

    pub fn is_ascii(&self) -> bool {
        self.settings.framing == Framing::Ascii
    }

    pub fn is_waiting(&self) -> bool {
        self.pending.is_some()
    }

    /// Whether a command may go out. In ASCII, the rest of a frame that has
    /// already begun would pass for its reply.
    pub fn is_free(&self) -> bool {
        let mid_frame = self.is_ascii() && self.receiver.frame_began().is_some();
        self.pending.is_none() && !mid_frame
    }

    /// Appends the command's frame to `output`, and starts its deadlines.
    pub fn send(&mut self, now: Instant, command: Command) {
        let mut block = Block::from(&command);
        if let (Command::Bulk(_), Some(channel)) = (&command, &mut self.channel) {
            block = channel.seal(&block);
        }
        let length_before = self.output.len();
        self.settings.framing.encode(block, &mut self.output);
        let frame_length = self.output.len() - length_before;
        // The deadlines count from when the frame's last byte has left.
        let on_the_wire = now + self.settings.wire_time(self.link_info, frame_length);
        let is_stop = matches!(command, Command::SetConfiguration(set) if set.stops());
        let timeout = match command {
            Command::Bulk(_) => self.settings.bulk_timeout(self.link_info),
            _ if is_stop => self.settings.stop_timeout(),
            _ => self.settings.control_timeout(self.link_info),
        };
        self.receiver.forget_noise();
        self.trace
            .note(now, || Traffic::Sent(Block::from(&command)));
        let limit = self.settings.command_limit;
        let mut give_up = (on_the_wire + limit.max(timeout), Fault::CommandLimit(limit));
        let mut cut_off = None;
        if is_stop {
            cut_off = Some(on_the_wire + timeout);
        } else if self.is_quick_check(&command) {
            let at = on_the_wire + limit.min(CHECK_LIMIT).max(timeout);
            give_up = (at, Fault::NoAnswer);
            cut_off = Some(at + LAST_FRAME);
        }
        self.pending = Some(Pending {
            command,
            sent: now,
            reply_by: on_the_wire + timeout,
            give_up,
            cut_off,
            removal_limit: None,
            extended: false,
            echoed: false,
        });
    }

    /// Whether `CHECK_LIMIT` applies. It does not behind a translator, where one check can be
    /// several exchanges, each with a deadline of its own.
    fn is_quick_check(&self, command: &Command) -> bool {
        let is_check = match command {
            Command::Bulk(bulk) => bulk.op == Op::GetSlotStatus,
            other => *other == Command::GetStatus,
        };
        is_check && !self.settings.medium.is_translated
    }

    pub fn send_bulk(&mut self, now: Instant, op: Op, slot: u8, data: Bytes) {
        // A reader with a key must never send this in the clear. A panic stops only that reader.
        assert_eq!(
            self.channel.is_some(),
            self.settings.is_sealed(),
            "the link is not sealed"
        );
        self.send_tagged(now, op, slot, data);
    }

    /// Sends a step of the authentication. These are the only bulk commands that a reader with a
    /// key sends in the clear.
    pub fn send_authentication(&mut self, now: Instant, escape: Bytes) {
        self.send_tagged(now, Op::Escape, 0, escape);
    }

    fn send_tagged(&mut self, now: Instant, op: Op, slot: u8, data: Bytes) {
        let sequence = self.next_sequence;
        self.next_sequence = sequence.wrapping_add(1);
        let tag = Tag { slot, sequence };
        self.send(now, Command::Bulk(BulkCommand { op, tag, data }));
    }

    /// Whether the coupler has asked for more time, and so surely has the command.
    pub fn was_extended(&self) -> bool {
        self.pending
            .as_ref()
            .is_some_and(|pending| pending.extended)
    }

    pub fn give_up_after_removal(&mut self, at: Instant) {
        if let Some(pending) = &mut self.pending {
            pending.removal_limit = Some(at);
        }
    }

    /// When waiting ends, and the fault that it then is.
    pub fn deadline(&self) -> Option<(Instant, Fault)> {
        let Some(pending) = &self.pending else {
            let at = self
                .receiver
                .idle_deadline(&self.settings, self.link_info)?;
            return Some((at, Fault::FrameTimeout));
        };
        let removal = pending
            .removal_limit
            .map(|at| (at, Fault::KeptAfterRemoval));
        let limits = [(pending.reply_by, Fault::NoAnswer), pending.give_up.clone()];
        let (reply_by, fault) = limits
            .into_iter()
            .chain(removal)
            .min_by_key(|(at, _)| *at)?;
        // A frame that began in time may be the reply, and may finish. One that
        // began later buys nothing, or a flood could hold a caller for ever.
        if self.receiver.frame_began().is_none_or(|at| at > reply_by) {
            return Some((reply_by, fault));
        }
        let last_frame = LAST_FRAME + self.receiver.wire_time(&self.settings, self.link_info);
        let ends = [
            self.receiver.frame_deadline(&self.settings, self.link_info),
            pending.cut_off,
            pending.removal_limit.map(|at| at + last_frame),
        ];
        let earliest = ends.into_iter().flatten().min()?;
        Some((earliest, Fault::FrameTimeout))
    }

    /// Returns the answer if `message` is the final reply to the pending command, and `None` if it
    /// can be ignored. Any other message is a fault.
    pub fn accept(&mut self, now: Instant, message: Message) -> Result<Option<Answer>, Fault> {
        let message = self.unseal(now, message)?;
        if self.take_echo(&message) {
            return Ok(None);
        }
        let command = self.pending.as_ref().map(|pending| &pending.command);
        let is_final = match (command, &message) {
            (_, Message::Bulk(reply)) => self.accept_bulk(now, reply)?,
            (Some(Command::GetDescriptor(asked)), Message::Descriptor(id, _)) => asked == id,
            (Some(Command::SetConfiguration(_)), Message::Configuration { .. }) => true,
            (
                Some(Command::GetStatus),
                Message::Status(LinkStatus::OK | LinkStatus::UNSUPPORTED),
            ) => true,
            (_, Message::Status(LinkStatus::OK)) => false,
            // The handshake decides what a refusal means.
            (
                Some(Command::GetDescriptor(_) | Command::SetConfiguration(_)),
                Message::Status(_),
            ) => true,
            (None, Message::Status(LinkStatus::UNSUPPORTED)) => false,
            (_, Message::Status(status)) => return Err(Fault::Status(*status)),
            _ => false,
        };
        if !is_final {
            return Ok(None);
        }
        if self.output.len() > MAX_UNSENT {
            return Err(Fault::Mismatch);
        }
        self.receiver.begin_idle(now);
        Ok(self.pending.take().map(|pending| Answer {
            command: pending.command,
            reply: message,
            took: now.saturating_duration_since(pending.sent),
        }))
    }

    /// On a sealed link, opens a bulk reply and refuses one that came in the clear.
    fn unseal(&mut self, now: Instant, message: Message) -> Result<Message, Fault> {
        let Some(channel) = &mut self.channel else {
            return Ok(message);
        };
        match message {
            Message::Sealed(block) => {
                let opened = channel.open(&block);
                self.trace
                    .note(now, || Traffic::Received(opened.clone().unwrap_or(block)));
                let block = opened.ok_or(Fault::BadSeal)?;
                Ok(block.try_into()?)
            }
            // The translator lets no clear reply through, so this is its own: a long
            // transfer goes on, or the coupler is asleep and was not sent the command.
            Message::Bulk(reply)
                if self.settings.medium.answers_in_clear && reply.data.is_empty() =>
            {
                if reply.outcome.is_final() {
                    if reply.card != CardStatus::Absent {
                        return Err(Fault::ClearReply);
                    }
                    channel.take_back();
                }
                Ok(Message::Bulk(reply))
            }
            Message::Bulk(_) => Err(Fault::ClearReply),
            other => Ok(other),
        }
    }

    /// Returns whether `reply` ends the pending command. A time extension moves its deadline.
    fn accept_bulk(&mut self, now: Instant, reply: &BulkReply) -> Result<bool, Fault> {
        let tagged = !self.is_ascii();
        let age = self.next_sequence.wrapping_sub(reply.tag.sequence);
        let stale = tagged && (1..=STALE_SEQUENCES).contains(&age);
        let Some(pending) = &mut self.pending else {
            return if stale {
                Ok(false)
            } else {
                Err(Fault::Mismatch)
            };
        };
        let command = match &pending.command {
            Command::Bulk(command) if !tagged || command.tag.sequence == reply.tag.sequence => {
                command
            }
            _ if stale => return Ok(false),
            _ => return Err(Fault::Mismatch),
        };
        let is_for_another_slot = tagged && command.tag.slot != reply.tag.slot;
        if is_for_another_slot || !can_answer(command.op, reply, tagged) {
            return Err(Fault::Mismatch);
        }
        if let Outcome::TimeExtension(multiplier) = reply.outcome {
            let extension =
                self.settings.bulk_timeout(self.link_info) * u32::from(multiplier.max(1));
            pending.reply_by = now + extension;
            pending.extended = true;
        }
        Ok(reply.outcome.is_final())
    }

    /// Returns whether `message` is only the line's echo of the pending command.
    ///
    /// In ASCII the echo of a control command reads as a valid reply. The first command of a link
    /// shows whether the line echoes, since no coupler has an empty device descriptor.
    fn take_echo(&mut self, message: &Message) -> bool {
        if !self.is_ascii() {
            return false;
        }
        let Some(pending) = self.pending.as_mut().filter(|pending| !pending.echoed) else {
            return false;
        };
        if !self.echoes && pending.command != Command::GetDescriptor(DescriptorId::DEVICE) {
            return false;
        }
        let mirrored = Block {
            endpoint: Endpoint::ControlToPc,
            ..Block::from(&pending.command)
        };
        pending.echoed = Message::try_from(mirrored).as_ref() == Ok(message);
        self.echoes |= pending.echoed;
        pending.echoed
    }
}

/// Whether a reply is of a type that can answer `op`.
///
/// The check is lenient where a sequence number ties the two together (`tagged`), because the
/// vendor's TCP driver never looks at the type. In ASCII, the type is all there is to go by.
fn can_answer(op: Op, reply: &BulkReply, tagged: bool) -> bool {
    match (reply.outcome, op) {
        _ if reply.kind == op.reply_kind() => true,
        (Outcome::TimeExtension(_), _) => true,
        (Outcome::Failed(_), _) => tagged || reply.kind == ReplyKind::SlotStatus,
        (Outcome::Done, Op::IccPowerOff | Op::GetSlotStatus) => tagged,
        (Outcome::Done, Op::Escape) => tagged && reply.kind == ReplyKind::DataBlock,
        (Outcome::Done, Op::IccPowerOn | Op::XfrBlock) => false,
    }
}
