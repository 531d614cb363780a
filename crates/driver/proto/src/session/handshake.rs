//! Brings a coupler up on a new link (§2.5.1, §4.4.1).
//!
//! The steps are: read the descriptors, start the coupler, authenticate, ask for what the
//! descriptors left out, and raise the baud rate. Couplers differ in which of these they know, and
//! may refuse one by silence or by hanging up. [`AttemptHistory`] remembers that, so that the
//! next attempt can do without the step or try its other form.

use std::time::Instant;

use super::key_attempts::KeyAttempts;
use super::rates::Rates;
use super::wire::{Answer, Wire};
use super::{Fault, KeyTrouble};
use crate::proto::{
    ASK_MANUAL_SLOTS, ASK_SLOT_COUNT, Authentication, BulkReply, Command, DescriptorId, Framing,
    Generation, Identity, LinkStatus, ManualSlots, Message, Op, Outcome, RunState, SEALED_DATA_MAX,
    SPRINGCORE_SERIAL_DATA_MAX, SetConfiguration, SlotError, StartFlag, slot_count, switch_baud,
};

/// An ASCII coupler answers whatever was left in its line with a NAK.
const NAKS_TOLERATED: u8 = 2;
/// An optional escape is left out once it has ended this many attempts in a row.
const FAILURES_TOLERATED: u8 = 2;

/// What earlier attempts have shown about the coupler. It outlives connections.
#[derive(Debug)]
pub struct AttemptHistory {
    /// The form of the start flag to try first.
    flag: StartFlag,
    /// Whether the coupler has started with that form.
    flag_proven: bool,
    /// Whether asking for the interface descriptor ended the last attempt.
    interface_is_fatal: bool,
    /// The escape that ended the last attempts, and how many in a row.
    fatal_escape: Option<(Step, u8)>,
    /// The serial number of the last coupler to give its slot count by escape, and that count.
    counted: Option<(String, u8)>,
    /// How many attempts in a row have ended on the question of which slots start by hand.
    manual_slots_failures: u8,
    pub key: KeyAttempts,
}

impl Default for AttemptHistory {
    fn default() -> Self {
        Self {
            flag: StartFlag::ValueL,
            flag_proven: false,
            interface_is_fatal: false,
            fatal_escape: None,
            counted: None,
            manual_slots_failures: 0,
            key: KeyAttempts::default(),
        }
    }
}

impl AttemptHistory {
    /// Whether to do without an escape this time, since it has ended two attempts.
    fn skips(&mut self, step: Step) -> bool {
        let is_fatal = self
            .fatal_escape
            .is_some_and(|(fatal, count)| fatal == step && count >= FAILURES_TOLERATED);
        if is_fatal {
            // The attempt after this one tries the escape again.
            self.fatal_escape = None;
        }
        is_fatal
    }

    /// Forgets the failures of an escape that the coupler has now answered.
    fn survived(&mut self, step: Step) {
        self.fatal_escape.take_if(|(fatal, _)| *fatal == step);
    }
}

/// The command that is pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Describe(DescriptorId),
    Start,
    AskChallenge,
    Prove,
    CountSlots,
    ReadManualSlots,
    SpeedUp(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The next command has been sent.
    Going,
    /// The coupler is running. With `identify_only`, it has only been identified.
    Done,
    /// The coupler is running, and is changing to this baud rate.
    Switched(u32),
}

/// The parts of the session that the handshake borrows for one call.
pub struct Context<'a> {
    pub now: Instant,
    pub wire: &'a mut Wire,
    pub history: &'a mut AttemptHistory,
    pub rates: &'a Rates,
    /// The key and the nonce for this attempt, until they have been used.
    pub authentication: &'a mut Option<Authentication>,
}

#[derive(Debug)]
pub struct Handshake {
    pub identity: Identity,
    step: Step,
    starts_refused: u8,
    naks: u8,
}

impl Handshake {
    pub fn begin(now: Instant, wire: &mut Wire) -> Self {
        wire.reset();
        // A search has just tried another framing or rate. This ends the line that it left.
        if wire.settings.identify_only && wire.is_ascii() {
            wire.output.extend_from_slice(b"\r\n");
        }
        wire.send(now, Command::GetDescriptor(DescriptorId::DEVICE));
        Self {
            identity: Identity::default(),
            step: Step::Describe(DescriptorId::DEVICE),
            starts_refused: 0,
            naks: 0,
        }
    }

    /// Whether anything that is surely a coupler has answered.
    pub fn has_heard(&self) -> bool {
        self.step != Step::Describe(DescriptorId::DEVICE)
    }

    pub fn may_have_started(&self) -> bool {
        !matches!(self.step, Step::Describe(_))
    }

    pub fn awaits_bulk_reply(&self) -> bool {
        !matches!(self.step, Step::Describe(_) | Step::Start)
    }

    /// Takes any answer and sends the next command.
    pub fn on_answer(&mut self, cx: &mut Context<'_>, answer: &Answer) -> Result<Progress, Fault> {
        match (self.step, &answer.reply) {
            (Step::Describe(id), Message::Descriptor(_, data)) => self.on_descriptor(cx, id, data),
            // This refusal is not fatal (§6.2.c), and counts as an empty descriptor.
            (Step::Describe(id), Message::Status(LinkStatus::UNSUPPORTED))
            | (Step::Describe(id @ DescriptorId::INTERFACE), _) => self.on_descriptor(cx, id, &[]),
            (Step::Describe(_), Message::Status(status)) => Err(Fault::Status(*status)),
            (
                Step::Start,
                Message::Configuration {
                    state: RunState::Running,
                    ..
                },
            ) => {
                cx.history.flag_proven = true;
                if cx.wire.settings.is_sealed() {
                    Ok(self.send(cx, Step::AskChallenge))
                } else {
                    Ok(self.count_slots(cx))
                }
            }
            (Step::AskChallenge | Step::CountSlots, Message::Bulk(reply)) if is_busy(reply) => {
                Err(Fault::Busy)
            }
            (Step::AskChallenge, Message::Bulk(reply)) => {
                let authentication = cx.authentication.as_mut();
                let proof = authentication.and_then(|host| host.prove(&reply.data));
                let proof = proof.ok_or(Fault::Key(KeyTrouble::Declined, None))?;
                cx.wire.send_authentication(cx.now, proof);
                Ok(self.send(cx, Step::Prove))
            }
            (Step::Prove, Message::Bulk(reply)) => {
                // If the proof fails though the coupler reports success, it does not have the key.
                let trouble = match reply.data[..] {
                    [0x00, ..] => KeyTrouble::Impostor,
                    _ => KeyTrouble::Refused,
                };
                let authentication = cx.authentication.take();
                let channel = authentication.and_then(|host| host.finish(&reply.data));
                cx.wire.channel = Some(channel.ok_or(Fault::Key(trouble, None))?);
                cx.history.key.on_success();
                Ok(self.count_slots(cx))
            }
            (Step::Start, _) => self.start_in_the_other_form(cx),
            (Step::CountSlots, Message::Bulk(reply)) => {
                cx.history.survived(self.step);
                if let Some(slots) = slot_count(&reply.data) {
                    self.identity.capabilities.slots = slots;
                    cx.history.counted = Some((self.identity.serial_number.clone(), slots));
                }
                Ok(self.read_manual_slots(cx))
            }
            (Step::ReadManualSlots, Message::Bulk(reply)) => {
                cx.history.manual_slots_failures = 0;
                cx.wire.link_info.manual_slots = ManualSlots::from_answer(&reply.data);
                Ok(self.speed_up(cx))
            }
            (Step::SpeedUp(baud), Message::Bulk(reply)) => {
                cx.history.survived(self.step);
                Ok(match reply.data[..] {
                    [0x00, ..] => Progress::Switched(baud),
                    _ => Progress::Done,
                })
            }
            _ => Err(Fault::Mismatch),
        }
    }

    /// Takes a NAK, which stands for any status that ASCII cannot send (§6.5).
    pub fn on_nak(&mut self, cx: &mut Context<'_>) -> Result<Progress, Fault> {
        match self.step {
            Step::Describe(id @ DescriptorId::INTERFACE) => self.on_descriptor(cx, id, &[]),
            Step::Describe(_) if self.naks < NAKS_TOLERATED => {
                self.naks += 1;
                Ok(self.send(cx, self.step))
            }
            Step::Start => self.start_in_the_other_form(cx),
            _ => Err(Fault::Nak),
        }
    }

    /// Goes on without the interface descriptor, if that is all that the fault costs.
    pub fn survive(
        &mut self,
        cx: &mut Context<'_>,
        fault: &Fault,
    ) -> Option<Result<Progress, Fault>> {
        let is_harmless = *fault == Fault::NoAnswer || cx.wire.settings.identify_only;
        if !is_harmless || self.step != Step::Describe(DescriptorId::INTERFACE) {
            return None;
        }
        Some(self.on_descriptor(cx, DescriptorId::INTERFACE, &[]))
    }

    /// Records at which step the attempt has failed, and returns the fault to report. A coupler may
    /// refuse a command by silence (§2.6.1) or by hanging up (§4.5.1), so any fault may be a refusal.
    pub fn on_fault(&self, history: &mut AttemptHistory, fault: Fault) -> Fault {
        match self.step {
            Step::AskChallenge if fault.is_about_the_key() => {
                return history.key.on_failure(fault);
            }
            // No proof has been sent, so another try can lock nothing.
            Step::AskChallenge if fault != Fault::Busy => {
                return Fault::Key(KeyTrouble::Unanswered, None);
            }
            Step::CountSlots | Step::SpeedUp(_) => {
                let count = match history.fatal_escape {
                    Some((step, count)) if step == self.step => count + 1,
                    _ => 1,
                };
                history.fatal_escape = Some((self.step, count));
            }
            Step::ReadManualSlots => history.manual_slots_failures += 1,
            Step::Prove => return history.key.on_failure(fault),
            Step::Describe(DescriptorId::INTERFACE) => history.interface_is_fatal = true,
            Step::Start if self.starts_refused == 0 => {
                let was_proven = std::mem::take(&mut history.flag_proven);
                if !was_proven {
                    history.flag = history.flag.other();
                }
            }
            _ => {}
        }
        fault
    }

    /// Takes one descriptor and asks for the next. After the last, it checks the coupler against
    /// the settings and starts it.
    fn on_descriptor(
        &mut self,
        cx: &mut Context<'_>,
        id: DescriptorId,
        data: &[u8],
    ) -> Result<Progress, Fault> {
        self.identity.learn(id, data);
        cx.wire.link_info.generation = self.identity.device.generation();
        let mut from_this_one = Identity::DESCRIPTORS
            .into_iter()
            .skip_while(|usual| *usual != id);
        if let Some(next) = from_this_one.nth(1) {
            return Ok(self.send(cx, Step::Describe(next)));
        }
        self.check_serial_number(cx.wire)?;
        if id != DescriptorId::INTERFACE && self.identity.capabilities_assumed {
            let ended_last_attempt = std::mem::take(&mut cx.history.interface_is_fatal);
            if !ended_last_attempt {
                return Ok(self.send(cx, Step::Describe(DescriptorId::INTERFACE)));
            }
        }
        let settings = &cx.wire.settings;
        let longest = &mut self.identity.capabilities.max_command;
        if cx.wire.link_info.generation == Some(Generation::SpringCore)
            && settings.framing != Framing::Tcp
        {
            *longest = SPRINGCORE_SERIAL_DATA_MAX.min(*longest);
        }
        if settings.is_sealed() {
            *longest = SEALED_DATA_MAX.min(*longest);
            if cx.wire.link_info.generation == Some(Generation::Classic) {
                return Err(Fault::Key(KeyTrouble::Unsupported, None));
            }
        }
        if settings.identify_only {
            return Ok(Progress::Done);
        }
        Ok(self.send(cx, Step::Start))
    }

    fn start_in_the_other_form(&mut self, cx: &mut Context<'_>) -> Result<Progress, Fault> {
        self.starts_refused += 1;
        cx.history.flag = cx.history.flag.other();
        cx.history.flag_proven = false;
        match self.starts_refused {
            1 => Ok(self.send(cx, Step::Start)),
            _ => Err(Fault::WillNotStart),
        }
    }

    /// Asks for the number of slots by an escape, if no descriptor gave it.
    fn count_slots(&mut self, cx: &mut Context<'_>) -> Progress {
        // The earlier count stands in case the coupler gives none this time.
        if let Some((serial_number, slots)) = &cx.history.counted
            && self.identity.capabilities_assumed
            && *serial_number == self.identity.serial_number
        {
            self.identity.capabilities.slots = *slots;
        }
        if self.identity.capabilities_assumed && !cx.history.skips(Step::CountSlots) {
            self.send(cx, Step::CountSlots)
        } else {
            self.read_manual_slots(cx)
        }
    }

    /// Asks a SpringCore coupler which slots wait for an application to start them. Only `doctor`
    /// needs the answer, so a coupler that twice fails on it is not asked again.
    fn read_manual_slots(&mut self, cx: &mut Context<'_>) -> Progress {
        let settings = &cx.wire.settings;
        let is_springcore = cx.wire.link_info.generation == Some(Generation::SpringCore);
        let keeps_failing = cx.history.manual_slots_failures >= FAILURES_TOLERATED;
        if is_springcore && !settings.medium.via_daemon && !keeps_failing {
            self.send(cx, Step::ReadManualSlots)
        } else {
            self.speed_up(cx)
        }
    }

    fn speed_up(&mut self, cx: &mut Context<'_>) -> Progress {
        match cx.rates.target(cx.wire.link_info.generation) {
            Some(baud) if !cx.history.skips(Step::SpeedUp(baud)) => {
                self.send(cx, Step::SpeedUp(baud))
            }
            _ => Progress::Done,
        }
    }

    /// Moves on to `step`, and sends its command.
    fn send(&mut self, cx: &mut Context<'_>, step: Step) -> Progress {
        self.step = step;
        let now = cx.now;
        let wire = &mut *cx.wire;
        match step {
            Step::Describe(id) => wire.send(now, Command::GetDescriptor(id)),
            Step::Start => {
                let start = SetConfiguration::start(cx.history.flag, wire.settings.start_option());
                wire.send(now, Command::SetConfiguration(start));
            }
            Step::AskChallenge => {
                let role = wire.settings.key_role;
                if let Some(authentication) = cx.authentication {
                    cx.history.key.tried = authentication.key_id(role);
                }
                wire.send_authentication(now, Authentication::request(role))
            }
            // The proof depends on the challenge, and is sent with that in hand.
            Step::Prove => {}
            Step::CountSlots => wire.send_bulk(now, Op::Escape, 0, ASK_SLOT_COUNT),
            Step::ReadManualSlots => wire.send_bulk(now, Op::Escape, 0, ASK_MANUAL_SLOTS),
            Step::SpeedUp(baud) => wire.send_bulk(now, Op::Escape, 0, switch_baud(baud)),
        }
        Progress::Going
    }

    fn check_serial_number(&self, wire: &Wire) -> Result<(), Fault> {
        match &wire.settings.serial_number {
            Some(wanted) if !wanted.eq_ignore_ascii_case(&self.identity.serial_number) => {
                Err(Fault::WrongCoupler {
                    found: self.identity.serial_number.clone(),
                    wanted: wanted.clone(),
                })
            }
            _ => Ok(()),
        }
    }
}

/// Whether the coupler says that it is busy, as it may be with a command from an earlier link.
pub fn is_busy(reply: &BulkReply) -> bool {
    matches!(
        reply.outcome,
        Outcome::Failed(SlotError::CMD_SLOT_BUSY | SlotError::BUSY_WITH_AUTO_SEQUENCE)
    )
}
