//! One state of the model: pcscd's records, its threads, the driver, and the cards.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::pcscd::{Op, Outcome, PowerState, Program, Protocol, State};
use crate::presence::{Caller, Now, PowerAction, Presence, ThreadId, ThreadState, Visibility};

/// Cards count from 0, and each one's ATR is its number.
pub type Card = u8;

/// The event thread's place among the threads. The rest serve clients.
pub const EVENTS: usize = 0;
/// Each thread's count of reads has a range of its own, so that the search can tell whose a count is.
pub const READS_APART: u64 = 1000;

pub struct Scenario {
    /// The event thread's, each client's, and last that of a client that the judge sends in.
    pub programs: Vec<Program>,
    /// Which threads start with a handle for the first card.
    pub have_handles: Vec<bool>,
    pub swaps: Card,
    pub visibility: Visibility,
    /// Whether a thread can be kept from running for longer than the driver waits.
    pub has_stalls: bool,
    /// Whether the event thread's wait can time out, once.
    pub has_timeout: bool,
    /// Whether pcscd can run out of descriptors, once and for any length of time.
    pub has_shortage: bool,
}

/// While pcscd has no descriptor to spare, a census fails, and so does any other look at /proc.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Shortage {
    NotYet,
    Now,
    Over,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    /// Whether pcscd has marked it for a removal or a reset.
    pub is_warned: bool,
    /// The card that it has reached, or was made for.
    pub card: Option<Card>,
}

/// What the driver has sent to the coupler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sent {
    Power(PowerAction, Card),
    Apdu(Card),
    Escape,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Thread {
    pub at: usize,
    pub outcome: Outcome,
    pub atr: Option<Card>,
    pub sent: Option<Sent>,
    pub reads: u64,
    pub handle: Option<Handle>,
    /// The card that pcscd had announced when the request was read, if it still has.
    pub asked_during: Option<Card>,
}

/// The card that is really in the slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RealCard {
    pub id: Card,
    pub is_powered: bool,
    pub power_ons: u8,
    /// Whether a client has connected to it, or sent it anything.
    pub is_used: bool,
    /// Whether a client that used it, or the idle timer, has had its power changed.
    pub may_be_restarted: bool,
    pub is_connected: bool,
    pub is_unpowered_by_client: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub state: State,
    pub power: PowerState,
    pub protocol: Protocol,
    pub atr: Option<Card>,
    pub knows_of_card: bool,
    /// Which of the two locks are held.
    pub locks: [bool; 2],
    pub threads: Vec<Thread>,

    pub driver: Presence<Card, Card>,
    /// Whether the event thread sleeps with no alarm.
    pub must_be_woken: bool,
    pub looks: Vec<(ThreadId, Option<ThreadState>)>,
    /// Whether the event thread has not slept since it entered its wait.
    pub has_just_entered: bool,
    /// Whether it has not slept since a census failed for lack of descriptors.
    pub has_just_failed: bool,

    pub card: Option<RealCard>,
    pub swaps_begun: Card,
    /// The card that the event thread has announced, until it invalidates the handles.
    pub announced: Option<Card>,
    pub has_timed_out: bool,
    pub shortage: Shortage,
}

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Time stands still, but for the one call that is given a later one.
pub fn time(real: Duration, unlocked: Duration) -> Now {
    Now {
        real: *START + real,
        unlocked: *START + unlocked,
    }
}

pub struct Calling {
    pub thread: usize,
    pub reads: Cell<u64>,
    pub can_open_files: bool,
    pub visibility: Visibility,
}

impl Caller for Calling {
    fn client(&self) -> Option<ThreadId> {
        ThreadId::try_from(self.thread)
            .ok()
            .filter(|_| self.thread != EVENTS)
    }

    fn reads(&self) -> Option<u64> {
        (self.visibility == Visibility::Full && self.can_open_files)
            .then(|| self.reads.replace(self.reads.get() + 1))
    }

    fn visibility(&self) -> Visibility {
        self.visibility
    }

    fn now(&self) -> Now {
        time(Duration::ZERO, Duration::ZERO)
    }
}

impl RealCard {
    pub fn new(id: Card) -> Self {
        Self {
            id,
            is_powered: false,
            power_ons: 0,
            is_used: false,
            may_be_restarted: false,
            is_connected: false,
            is_unpowered_by_client: false,
        }
    }
}

impl World {
    /// Card 0 is in use.
    pub fn new(scenario: &Scenario) -> Self {
        let thread = |(index, has_handle): (u64, &bool)| Thread {
            at: 0,
            outcome: Outcome::Done,
            atr: None,
            sent: None,
            reads: (index + 1) * READS_APART,
            handle: has_handle.then_some(Handle {
                is_warned: false,
                card: Some(0),
            }),
            asked_during: None,
        };
        let mut world = Self {
            state: State::Powered,
            power: PowerState::InUse,
            protocol: Protocol::Selected,
            atr: Some(0),
            knows_of_card: true,
            locks: [false; 2],
            threads: (0..).zip(&scenario.have_handles).map(thread).collect(),
            driver: Presence::default(),
            must_be_woken: true,
            looks: Vec::new(),
            has_just_entered: false,
            has_just_failed: false,
            card: Some(RealCard {
                is_powered: true,
                power_ons: 1,
                is_used: true,
                ..RealCard::new(0)
            }),
            swaps_begun: 0,
            announced: Some(0),
            has_timed_out: false,
            shortage: Shortage::NotYet,
        };
        world.driver.set_actual(Some(0));
        world.driver.expect_event_thread();
        world.driver.take_card_to_power();
        world.driver.set_ready(0, Some(0));
        for _ in 0..2 {
            let now = time(Duration::ZERO, Duration::ZERO);
            world.driver.wait(scenario.visibility, now);
        }
        world.call(scenario, 1, |driver, caller| driver.connect(caller));
        world
    }

    /// `None` once the thread has no more to do.
    pub fn next_op(&self, scenario: &Scenario, thread: usize) -> Option<Op> {
        scenario.programs[thread]
            .get(self.threads[thread].at)
            .copied()
    }

    /// As `Slot::decide` does it.
    pub fn call<T>(
        &mut self,
        scenario: &Scenario,
        thread: usize,
        decision: impl FnOnce(&mut Presence<Card, Card>, &Calling) -> T,
    ) -> T {
        let caller = Calling {
            thread,
            reads: Cell::new(self.threads[thread].reads),
            can_open_files: self.shortage != Shortage::Now,
            visibility: scenario.visibility,
        };
        let result = decision(&mut self.driver, &caller);
        self.threads[thread].reads = caller.reads.get();
        if self.driver.needs_event_thread() {
            self.must_be_woken = false;
        }
        result
    }

    /// What /proc would say. A thread that waits for the coupler is in `poll` too.
    pub fn look_at(&self, scenario: &Scenario, thread: usize) -> ThreadState {
        let is_polling = self.threads[thread].sent.is_some()
            || matches!(self.next_op(scenario, thread), None | Some(Op::Read(_)));
        match scenario.visibility {
            Visibility::NoProc => ThreadState::Blocked { reads: None },
            _ if self.shortage == Shortage::Now => ThreadState::Blocked { reads: None },
            _ if is_polling => ThreadState::Idle,
            Visibility::NoReadCounts => ThreadState::Blocked { reads: None },
            Visibility::Full => ThreadState::Blocked {
                reads: Some(self.threads[thread].reads),
            },
        }
    }
}
