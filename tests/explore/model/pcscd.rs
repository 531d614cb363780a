//! What pcscd's threads do, as programs. They follow eventhandler.c, winscard.c and
//! ifdwrapper.c, which agree on all of this in pcsc-lite 1.9.9 and 2.5.1.
//!
//! Transactions and exclusive handles are left out: they only keep other clients'
//! calls from starting, so they allow no interleaving that is not here.

use crate::presence::PowerAction::{self, Down, Reset, Up};
use Op::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lock {
    /// `mMutex`, which is held for each call to the driver.
    Slot,
    PowerState,
}

/// `readerState`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    Absent,
    Unpowered,
    Powered,
    Mute,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PowerState {
    Unpowered,
    Powered,
    Grace,
    InUse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    None,
    /// T=0 or T=1: the driver makes no difference.
    Selected,
    Raw,
}

/// What the last call to the driver returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Done,
    NoCard,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Got(Outcome),
    StateIs(State),
    PowerIs(PowerState),
    ProtocolIs(Protocol),
    HasHandle,
    HandleIsGood,
    HasNoClients,
    /// The event thread's own `dwCurrentState`.
    KnowsOfCard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Waits for a request, and reads it in this many pieces.
    Read(u64),
    Take(Lock),
    Release(Lock),
    /// Skips this many steps if the test gives this result.
    Skip(Test, bool, usize),
    Jump(isize),
    /// Goes on to the next request.
    Reply,

    SetState(State),
    SetPower(PowerState),
    SetProtocol(Protocol),
    /// Stores the last power action's ATR, which is none after a failure.
    SetAtr,
    ClearAtr,
    SetKnowsOfCard(bool),
    InvalidateHandles,
    WarnOfReset,
    /// Also what `SCardReconnect` does to a handle that is there.
    AddHandle,
    RemoveHandle,

    Presence,
    Power(PowerAction),
    SelectProtocol,
    Transmit,
    Escape,
    /// The coupler carries out what the driver has sent, if anything.
    Coupler,
    /// The driver returns from that.
    Finish,
    /// A call that the driver answers without a decision.
    Capability,
    StopWaiting,
    /// The three parts of one round of the driver's wait.
    BeginLook,
    Look,
    Wait,
}

pub type Program = Vec<Op>;

macro_rules! program {
    ($($part:expr),* $(,)?) => { [$(Vec::<Op>::from($part)),*].concat() };
}

impl From<Op> for Program {
    fn from(op: Op) -> Self {
        vec![op]
    }
}

fn when(test: Test, is: bool, then: impl Into<Program>) -> Program {
    let then = then.into();
    program![Skip(test, !is, then.len()), then]
}

fn either(test: Test, then: impl Into<Program>, otherwise: impl Into<Program>) -> Program {
    let otherwise = otherwise.into();
    let then = program![then.into(), Jump(otherwise.len().cast_signed())];
    program![when(test, true, then), otherwise]
}

fn under(lock: Lock, steps: impl Into<Program>) -> Program {
    program![Take(lock), steps.into(), Release(lock)]
}

fn set_power(state: PowerState) -> Program {
    under(Lock::PowerState, SetPower(state))
}

/// `IFDPowerICC`.
fn power(action: PowerAction) -> Program {
    let call = under(Lock::Slot, [Power(action), Coupler, Finish]);
    program![
        under(Lock::Slot, Presence),
        when(Test::Got(Outcome::Done), true, call)
    ]
}

/// `EHStatusHandlerThread`, from its wait on.
pub fn event_thread() -> Program {
    let power_down = program![
        power(Down),
        SetPower(PowerState::Unpowered),
        SetProtocol(Protocol::None)
    ];
    let after_the_wait = program![
        when(Test::PowerIs(PowerState::Powered), true, power_down),
        when(
            Test::PowerIs(PowerState::Grace),
            true,
            SetPower(PowerState::Powered)
        ),
    ];
    let removal = [
        InvalidateHandles,
        ClearAtr,
        SetProtocol(Protocol::None),
        SetState(State::Absent),
        SetKnowsOfCard(false),
    ];
    let insertion = program![
        power(Up),
        SetAtr,
        SetProtocol(Protocol::None),
        either(
            Test::Got(Outcome::Done),
            program![SetState(State::Powered), set_power(PowerState::Powered)],
            program![SetState(State::Mute), set_power(PowerState::Unpowered)],
        ),
        SetKnowsOfCard(true),
    ];
    let round = program![
        [BeginLook, Look, Wait],
        under(Lock::PowerState, after_the_wait),
        under(Lock::Slot, Presence),
        either(
            Test::Got(Outcome::NoCard),
            when(Test::KnowsOfCard, true, removal),
            when(Test::KnowsOfCard, false, insertion),
        ),
        // It reads the power state, to choose its timeout.
        under(Lock::PowerState, []),
    ];
    let back = -1 - round.len().cast_signed();
    program![round, Jump(back)]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    Leave,
    Reset,
    Unpower,
}

fn needs(test: Test) -> Program {
    when(test, false, Reply)
}

fn fails_if(test: Test) -> Program {
    when(test, true, Reply)
}

/// `Protocol::None` stands for `SCARD_SHARE_DIRECT`.
fn select(protocol: Protocol) -> Program {
    let leave = [Release(Lock::Slot), Reply];
    let negotiate = program![
        [SelectProtocol, Coupler, Finish],
        when(Test::Got(Outcome::Done), false, leave),
        SetProtocol(Protocol::Selected),
    ];
    match protocol {
        Protocol::None => Vec::new(),
        Protocol::Raw => SetProtocol(Protocol::Raw).into(),
        Protocol::Selected => program![
            under(
                Lock::Slot,
                when(Test::ProtocolIs(Protocol::None), true, negotiate)
            ),
            fails_if(Test::ProtocolIs(Protocol::Raw)),
        ],
    }
}

pub fn connect(protocol: Protocol) -> Program {
    let power_up = program![
        power(Up),
        SetAtr,
        when(Test::Got(Outcome::Done), true, SetState(State::Powered)),
    ];
    let make_sure_of_power = program![
        when(Test::PowerIs(PowerState::Unpowered), true, power_up),
        when(
            Test::StateIs(State::Powered),
            false,
            [Release(Lock::PowerState), Reply]
        ),
        SetPower(PowerState::InUse),
    ];
    let to_the_card = program![
        fails_if(Test::StateIs(State::Absent)),
        under(Lock::PowerState, make_sure_of_power),
        select(protocol),
    ];
    match protocol {
        Protocol::None => program![Read(2), AddHandle],
        _ => program![Read(2), to_the_card, AddHandle],
    }
}

fn store_a_failure() -> Program {
    either(
        Test::Got(Outcome::NoCard),
        SetState(State::Absent),
        SetState(State::Mute),
    )
}

fn store_a_reset() -> Program {
    program![
        SetAtr,
        either(
            Test::Got(Outcome::Done),
            SetState(State::Powered),
            store_a_failure()
        ),
    ]
}

fn restart_the_card(disposition: Disposition) -> Program {
    let calls = match disposition {
        Disposition::Unpower => program![power(Down), power(Up)],
        _ => power(Reset),
    };
    program![calls, SetProtocol(Protocol::None)]
}

pub fn reconnect(protocol: Protocol, disposition: Disposition) -> Program {
    let first = match disposition {
        Disposition::Leave => program![
            fails_if(Test::StateIs(State::Absent)),
            fails_if(Test::StateIs(State::Mute)),
        ],
        _ => program![
            WarnOfReset,
            restart_the_card(disposition),
            store_a_reset(),
            needs(Test::Got(Outcome::Done)),
        ],
    };
    let in_use = match protocol {
        Protocol::Selected => set_power(PowerState::InUse),
        _ => Vec::new(),
    };
    program![
        Read(2),
        needs(Test::HasHandle),
        first,
        select(protocol),
        in_use,
        AddHandle
    ]
}

pub fn end_transaction(disposition: Disposition) -> Program {
    program![
        Read(2),
        needs(Test::HandleIsGood),
        restart_the_card(disposition),
        WarnOfReset,
        store_a_reset(),
    ]
}

pub fn disconnect(disposition: Disposition) -> Program {
    let first = match disposition {
        Disposition::Leave => Vec::new(),
        Disposition::Reset => program![WarnOfReset, restart_the_card(disposition), store_a_reset()],
        Disposition::Unpower => program![
            WarnOfReset,
            power(Down),
            set_power(PowerState::Unpowered),
            SetProtocol(Protocol::None),
            either(
                Test::Got(Outcome::Done),
                SetState(State::Unpowered),
                store_a_failure()
            ),
        ],
    };
    let grace = when(
        Test::PowerIs(PowerState::Unpowered),
        false,
        SetPower(PowerState::Grace),
    );
    let as_the_last = program![
        under(Lock::PowerState, grace),
        under(Lock::Slot, Capability),
        StopWaiting,
    ];
    program![
        Read(2),
        needs(Test::HasHandle),
        first,
        RemoveHandle,
        when(Test::HasNoClients, true, as_the_last),
    ]
}

pub fn transmit(protocol: Protocol) -> Program {
    let checks = match protocol {
        Protocol::Raw => Vec::new(),
        _ => program![
            fails_if(Test::StateIs(State::Absent)),
            needs(Test::ProtocolIs(protocol)),
        ],
    };
    let no_card = [
        ClearAtr,
        SetProtocol(Protocol::None),
        SetState(State::Absent),
    ];
    program![
        Read(3),
        needs(Test::HandleIsGood),
        checks,
        under(Lock::Slot, [Transmit, Coupler, Finish]),
        when(Test::Got(Outcome::NoCard), true, no_card),
    ]
}

/// From 2.5.2 on, SIGUSR1 has the signal thread ask this outside any power action. The
/// driver cannot tell that thread from a client's.
pub fn rescan() -> Program {
    program![Read(1), under(Lock::Slot, Presence)]
}

pub fn control() -> Program {
    program![Read(3), under(Lock::Slot, [Escape, Coupler])]
}
