//! What each step does to the world. Around the driver's decisions, this does as `ifd/slot.rs` does.

use std::time::Duration;

use super::judge::Fault;
use super::pcscd::{Op, Outcome, PowerState, Test};
use super::world::{Card, EVENTS, Handle, RealCard, Scenario, Sent, Shortage, World, time};
use crate::presence::{Power, PowerAction, Refusal, ThreadId, ThreadState, Visibility, Wait};

const LONG: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Run(usize),
    /// The event thread runs, and finds that the others have not for a long time.
    RunAfterStall,
    TimeOut,
    BeginShortage,
    EndShortage,
    Remove,
    /// Into the empty slot, or in place of the card.
    Insert,
}

impl World {
    pub fn can_run(&self, scenario: &Scenario, thread: usize) -> bool {
        match self.next_op(scenario, thread) {
            Some(Op::Take(lock)) => !self.locks[lock as usize],
            Some(Op::BeginLook) => !self.must_be_woken,
            op => op.is_some(),
        }
    }

    pub fn moves(&self, scenario: &Scenario) -> Vec<Move> {
        let threads = (0..self.threads.len() - 1).filter(|it| self.can_run(scenario, *it));
        let mut moves = Vec::from_iter(threads.map(Move::Run));
        let events = self.next_op(scenario, EVENTS);
        let is_asleep = events == Some(Op::BeginLook) && !self.has_just_entered;
        let may_swap = self.swaps_begun < scenario.swaps;
        let others = [
            (
                Move::RunAfterStall,
                scenario.has_stalls && events == Some(Op::Wait),
            ),
            (
                Move::TimeOut,
                scenario.has_timeout && is_asleep && !self.has_timed_out,
            ),
            (
                Move::BeginShortage,
                scenario.has_shortage && self.shortage == Shortage::NotYet,
            ),
            (Move::EndShortage, self.shortage == Shortage::Now),
            (Move::Remove, self.card.is_some() && may_swap),
            (Move::Insert, self.card.is_none() || may_swap),
        ];
        moves.extend(others.into_iter().filter(|it| it.1).map(|it| it.0));
        moves
    }

    pub fn make(&mut self, scenario: &Scenario, next: Move) -> Result<(), Fault> {
        match next {
            Move::Run(thread) => self.run(scenario, thread, Duration::ZERO)?,
            Move::RunAfterStall => self.run(scenario, EVENTS, LONG)?,
            Move::TimeOut => {
                self.driver.time_out();
                self.has_timed_out = true;
                self.card
                    .iter_mut()
                    .for_each(|card| card.may_be_restarted = true);
                self.leave_the_wait();
            }
            Move::BeginShortage => self.shortage = Shortage::Now,
            Move::EndShortage => self.shortage = Shortage::Over,
            Move::Remove | Move::Insert => {
                self.swaps_begun += Card::from(self.card.is_some());
                self.card = (next == Move::Insert).then(|| RealCard::new(self.swaps_begun));
                if self.driver.set_actual(self.card.map(|card| card.id)) {
                    self.must_be_woken = false;
                }
            }
        }
        // At once, since a slow first power-on is the same to pcscd as a later arrival.
        if let Some(card) = self.driver.take_card_to_power() {
            let atr = self.power_the_card(scenario, PowerAction::Up, card)?;
            self.driver.set_ready(card, atr);
            self.must_be_woken = false;
        }
        Ok(())
    }

    /// One step that other threads can notice, with those around it that they cannot.
    /// Taking a lock can always be moved up to the next step, and releasing it back.
    fn run(&mut self, scenario: &Scenario, thread: usize, stall: Duration) -> Result<(), Fault> {
        let mut has_acted = false;
        while let Some(op) = self.next_op(scenario, thread) {
            let is_private = match op {
                Op::Skip(test, ..) => {
                    matches!(test, Test::Got(_) | Test::KnowsOfCard | Test::HasHandle)
                }
                Op::Jump(_) | Op::Reply | Op::SetKnowsOfCard(_) | Op::Capability => true,
                Op::Coupler | Op::Finish => self.threads[thread].sent.is_none(),
                Op::BeginLook | Op::Look => !has_acted && !self.driver.needs_event_thread(),
                _ => false,
            };
            let may_follow = is_private || matches!(op, Op::Release(_));
            if (has_acted && !may_follow) || !self.can_run(scenario, thread) {
                break;
            }
            has_acted |= !is_private && !matches!(op, Op::Take(_));
            self.threads[thread].at += 1;
            self.step(scenario, thread, op, stall)?;
        }
        for thread in 0..self.threads.len() {
            self.forget_the_past(scenario, thread);
        }
        Ok(())
    }

    fn forget_the_past(&mut self, scenario: &Scenario, thread: usize) {
        if matches!(
            self.next_op(scenario, thread),
            None | Some(Op::Read(_) | Op::BeginLook)
        ) {
            // Nothing reads these any more, so states that differ only in them are one.
            let me = &mut self.threads[thread];
            (me.outcome, me.atr, me.asked_during) = (Outcome::Done, None, None);
            let is_done = me.at == scenario.programs[thread].len();
            if let Some(handle) = me.handle.as_mut().filter(|it| it.is_warned || is_done) {
                (handle.is_warned, handle.card) = (true, None);
            }
        }
    }

    fn holds(&self, thread: usize, test: Test) -> bool {
        let me = &self.threads[thread];
        match test {
            Test::Got(outcome) => me.outcome == outcome,
            Test::StateIs(state) => self.state == state,
            Test::PowerIs(power) => self.power == power,
            Test::ProtocolIs(protocol) => self.protocol == protocol,
            Test::HasHandle => me.handle.is_some(),
            Test::HandleIsGood => me.handle.is_some_and(|handle| !handle.is_warned),
            Test::HasNoClients => self.threads.iter().all(|it| it.handle.is_none()),
            Test::KnowsOfCard => self.knows_of_card,
        }
    }

    fn step(
        &mut self,
        scenario: &Scenario,
        thread: usize,
        op: Op,
        stall: Duration,
    ) -> Result<(), Fault> {
        let me = &mut self.threads[thread];
        match op {
            Op::Read(count) => {
                (me.reads, me.asked_during) =
                    (me.reads + count, self.announced.filter(|_| count == 3))
            }
            Op::Take(lock) => self.locks[lock as usize] = true,
            Op::Release(lock) => self.locks[lock as usize] = false,
            Op::Skip(test, is, count) => {
                if self.holds(thread, test) == is {
                    self.threads[thread].at += count;
                }
            }
            Op::Jump(by) => me.at = me.at.strict_add_signed(by),
            Op::Reply => {
                let rest = scenario.programs[thread][me.at..].iter();
                me.at += rest.take_while(|op| !matches!(op, Op::Read(_))).count();
            }
            Op::SetState(state) => {
                self.state = state;
                if thread == EVENTS {
                    self.announced = me.atr.filter(|_| !self.knows_of_card);
                }
            }
            Op::SetPower(power) => {
                self.power = power;
                if power == PowerState::InUse {
                    self.card
                        .iter_mut()
                        .for_each(|card| card.is_connected = true);
                }
            }
            Op::SetProtocol(protocol) => self.protocol = protocol,
            Op::SetAtr => self.atr = me.atr,
            Op::ClearAtr => self.atr = None,
            Op::SetKnowsOfCard(knows) => self.knows_of_card = knows,
            Op::InvalidateHandles | Op::WarnOfReset => {
                for other in &mut self.threads {
                    other
                        .handle
                        .iter_mut()
                        .for_each(|handle| handle.is_warned = true);
                }
                if op == Op::InvalidateHandles {
                    self.announced = None;
                    self.threads
                        .iter_mut()
                        .for_each(|it| it.asked_during = None);
                }
            }
            Op::AddHandle => {
                let (is_warned, card) = (false, self.announced);
                me.handle = Some(Handle { is_warned, card });
            }
            Op::RemoveHandle => me.handle = None,
            Op::BeginLook => {
                self.looks = Vec::from_iter(
                    self.driver
                        .begin_inspection()
                        .into_iter()
                        .map(|it| (it, None)),
                );
            }
            Op::Look => {
                let seen = |it: ThreadId| self.look_at(scenario, it.try_into().unwrap());
                self.looks = self
                    .looks
                    .iter()
                    .map(|(it, _)| (*it, Some(seen(*it))))
                    .collect();
            }
            Op::Wait => self.wait(scenario, stall),
            _ => return self.driver_call(scenario, thread, op),
        }
        Ok(())
    }

    fn wait(&mut self, scenario: &Scenario, stall: Duration) {
        for (thread, seen) in std::mem::take(&mut self.looks) {
            let now = time(Duration::ZERO, Duration::ZERO);
            self.driver.note_thread_state(thread, seen.unwrap(), now);
        }
        // The gap between two cards begins as the thread enters, and is over when it wakes.
        // Likewise the pause after a failed census, which it may spend in pcscd.
        let has_just_failed = std::mem::take(&mut self.has_just_failed);
        let real = if self.has_just_entered {
            Duration::ZERO
        } else if has_just_failed {
            LONG
        } else {
            2 * LONG
        };
        let now = time(real, stall);
        self.threads[EVENTS].at = 0;
        self.has_just_entered = false;
        self.must_be_woken = match self.driver.wait(scenario.visibility, now) {
            Wait::Return => return self.leave_the_wait(),
            Wait::Sleep(until) => until.is_none(),
            Wait::TakeCensus => {
                let note = |thread: usize| {
                    let reads = (scenario.visibility == Visibility::Full)
                        .then_some(self.threads[thread].reads);
                    let is_suspect =
                        reads.is_some() || self.look_at(scenario, thread) != ThreadState::Idle;
                    is_suspect.then_some((thread.try_into().unwrap(), reads))
                };
                let census = (1..self.threads.len()).filter_map(note).collect();
                let fails =
                    scenario.visibility == Visibility::NoProc || self.shortage == Shortage::Now;
                let census = Some(census).filter(|_| !fails);
                self.driver.set_census(census, time(LONG, Duration::ZERO));
                self.has_just_failed = self.shortage == Shortage::Now;
                false
            }
        };
    }

    fn leave_the_wait(&mut self) {
        (
            self.threads[EVENTS].at,
            self.must_be_woken,
            self.has_just_entered,
        ) = (3, false, true);
    }

    fn driver_call(&mut self, scenario: &Scenario, thread: usize, op: Op) -> Result<(), Fault> {
        let (mut outcome, mut atr) = (Outcome::Done, None);
        let mut sent = self.threads[thread].sent;
        match (op, sent) {
            (Op::Presence, _) => {
                if !self.call(scenario, thread, |driver, me| driver.is_present(me)) {
                    outcome = Outcome::NoCard;
                }
            }
            (Op::Power(action), _) => {
                if let Some(card) = self.card.as_mut().filter(|_| thread != EVENTS) {
                    card.may_be_restarted |= card.is_used;
                    card.is_unpowered_by_client |= action == PowerAction::Down;
                }
                (outcome, atr, sent) = self.power(scenario, thread, action);
            }
            (Op::SelectProtocol, _) => {
                self.note_use();
                if !self.call(scenario, thread, |driver, me| driver.connect(me)) {
                    outcome = Outcome::Failed;
                } else if self.driver.atr().is_none() {
                    (outcome, atr, sent) = self.power(scenario, thread, PowerAction::Up);
                }
            }
            (Op::Escape, _) => {
                self.note_use();
                self.call(scenario, thread, |driver, me| driver.escape(me));
                sent = Some(Sent::Escape);
            }
            (Op::Transmit, _) => {
                match self.call(scenario, thread, |driver, me| driver.transmit(me)) {
                    Ok(card) => {
                        self.note_use();
                        sent = Some(Sent::Apdu(card));
                    }
                    Err(refusal) => {
                        self.judge_refusal(scenario, thread)?;
                        outcome = outcome_of(refusal);
                    }
                }
            }
            (Op::Coupler, Some(Sent::Escape)) => sent = None,
            (Op::Coupler, Some(Sent::Power(action, card))) => {
                atr = self.power_the_card(scenario, action, card)?;
                outcome = power_outcome(action, atr);
            }
            (Op::Coupler, Some(Sent::Apdu(card))) => match self.card.filter(|it| it.id == card) {
                None => outcome = Outcome::NoCard,
                Some(card) if !card.is_powered => outcome = Outcome::Failed,
                Some(_) => self.judge_apdu(thread, card)?,
            },
            (Op::Finish, Some(finished)) => {
                (outcome, atr, sent) =
                    (self.threads[thread].outcome, self.threads[thread].atr, None);
                if let Sent::Power(action, card) = finished {
                    self.call(scenario, thread, |driver, me| {
                        driver.powered(me, action, card, atr)
                    });
                } else if outcome == Outcome::NoCard {
                    outcome =
                        outcome_of(self.call(scenario, thread, |driver, me| driver.card_left(me)));
                }
            }
            (Op::StopWaiting, _) => self.call(scenario, thread, |driver, _| driver.interrupt()),
            _ => return Ok(()),
        }
        let me = &mut self.threads[thread];
        (me.outcome, me.atr, me.sent) = (outcome, atr, sent);
        Ok(())
    }

    fn note_use(&mut self) {
        self.card.iter_mut().for_each(|card| card.is_used = true);
    }

    fn power(
        &mut self,
        scenario: &Scenario,
        thread: usize,
        action: PowerAction,
    ) -> (Outcome, Option<Card>, Option<Sent>) {
        match self.call(scenario, thread, |driver, me| driver.power(me, action)) {
            Power::Answer(atr) => (power_outcome(action, atr), atr, None),
            Power::Send(card) => (Outcome::Done, None, Some(Sent::Power(action, card))),
        }
    }

    /// The session sends nothing to a card that has left. Returns the ATR.
    fn power_the_card(
        &mut self,
        scenario: &Scenario,
        action: PowerAction,
        id: Card,
    ) -> Result<Option<Card>, Fault> {
        let Some(card) = self.card.as_mut().filter(|card| card.id == id) else {
            return Ok(None);
        };
        card.is_powered = action != PowerAction::Down;
        card.power_ons = (card.power_ons + u8::from(card.is_powered)).min(2);
        let atr = card.is_powered.then_some(id);
        self.judge_power(scenario)?;
        Ok(atr)
    }
}

fn outcome_of(refusal: Refusal) -> Outcome {
    match refusal {
        Refusal::NoCard => Outcome::NoCard,
        Refusal::NotThisCard => Outcome::Failed,
    }
}

fn power_outcome(action: PowerAction, atr: Option<Card>) -> Outcome {
    match (action, atr) {
        (PowerAction::Up | PowerAction::Reset, None) => Outcome::Failed,
        _ => Outcome::Done,
    }
}
