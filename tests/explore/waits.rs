//! How long the event thread waits for what, on a made-up clock.

use std::time::{Duration, Instant};

use crate::presence::*;

const CLIENT: ThreadId = 7;

/// A slot whose first card, 'a', is in use.
struct Bench {
    slot: Presence<char, char>,
    me: Thread,
    can_take_census: bool,
}

#[derive(Clone, Copy)]
struct Thread {
    client: Option<ThreadId>,
    visibility: Visibility,
    now: Now,
}

impl Caller for Thread {
    fn client(&self) -> Option<ThreadId> {
        self.client
    }

    fn reads(&self) -> Option<u64> {
        None
    }

    fn visibility(&self) -> Visibility {
        self.visibility
    }

    fn now(&self) -> Now {
        self.now
    }
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Bench {
    fn new(visibility: Visibility) -> Self {
        let start = Instant::now();
        let now = Now {
            real: start,
            unlocked: start,
        };
        let me = Thread {
            client: Some(CLIENT),
            visibility,
            now,
        };
        let mut bench = Self {
            slot: Presence::default(),
            me,
            can_take_census: visibility != Visibility::NoProc,
        };
        bench.slot.expect_event_thread();
        bench.insert('a');
        assert_eq!(
            [bench.wait(), bench.wait()],
            [Wait::Return, Wait::Sleep(None)]
        );
        bench
    }

    fn insert(&mut self, card: char) {
        self.slot.set_actual(Some(card));
        assert_eq!(self.slot.take_card_to_power(), Some(card));
        self.slot.set_ready(card, Some(card));
    }

    fn wait(&mut self) -> Wait {
        match self.slot.wait(self.me.visibility, self.me.now) {
            Wait::TakeCensus => {
                let census = self.can_take_census.then(Census::new);
                self.slot.set_census(census, self.me.now);
                self.wait()
            }
            wait => wait,
        }
    }

    fn pass(&mut self, time: Duration) {
        self.me.now.real += time;
        self.me.now.unlocked += time;
    }

    fn see(&mut self, seen: ThreadState) {
        self.slot.note_thread_state(CLIENT, seen, self.me.now);
    }

    fn after(&self, time: Duration) -> Wait {
        Wait::Sleep(Some(self.me.now.real + time))
    }

    fn own_thread(&self) -> Thread {
        Thread {
            client: None,
            ..self.me
        }
    }

    fn empty(&mut self) {
        self.slot.set_actual(None);
        assert_eq!(self.wait(), Wait::Return);
        assert!(matches!(self.wait(), Wait::Sleep(_)));
    }
}

#[test]
fn a_direct_swap_shows_an_empty_slot_for_25_ms_and_a_later_tap_waits_for_nothing() {
    let mut bench = Bench::new(Visibility::Full);
    bench.insert('b');
    assert_eq!(
        [bench.wait(), bench.wait()],
        [Wait::Return, bench.after(ms(25))]
    );
    bench.pass(ms(25));
    assert_eq!((bench.wait(), bench.slot.atr()), (Wait::Return, Some('b')));
    bench.empty();
    bench.insert('c');
    assert_eq!((bench.wait(), bench.slot.atr()), (Wait::Return, Some('c')));
}

#[test]
fn a_card_is_not_shown_before_its_power_on_has_ended() {
    let mut bench = Bench::new(Visibility::Full);
    bench.empty();
    bench.slot.set_actual(Some('b'));
    bench.slot.take_card_to_power();
    assert_eq!(bench.wait(), Wait::Sleep(None));
    bench.slot.interrupt();
    assert_eq!(
        [bench.wait(), bench.wait()],
        [Wait::Return, Wait::Sleep(None)]
    );
    assert!(!bench.slot.is_present(&bench.own_thread()));
}

#[test]
fn a_thread_counts_as_stuck_after_a_second_in_which_the_lock_was_free() {
    let mut bench = Bench::new(Visibility::Full);
    assert!(bench.slot.is_present(&bench.me));
    bench.see(ThreadState::Blocked { reads: None });
    assert_eq!(bench.wait(), bench.after(ms(50)));
    bench.slot.set_actual(None);
    bench.me.now.real += Duration::from_secs(3600);
    bench.pass(ms(999));
    bench.see(ThreadState::Blocked { reads: None });
    assert_eq!(bench.wait(), bench.after(Duration::from_micros(200)));
    bench.pass(ms(1));
    assert_eq!(
        [bench.wait(), bench.wait()],
        [Wait::Return, bench.after(ms(50))]
    );
}

#[test]
fn only_unbroken_sleep_counts_towards_that_second() {
    let mut bench = Bench::new(Visibility::Full);
    assert!(bench.slot.is_present(&bench.me));
    bench.slot.set_actual(None);
    let (asleep, runnable) = (
        ThreadState::Blocked { reads: None },
        ThreadState::Runnable { reads: None },
    );
    for (time, seen) in [
        (3_600_000, asleep),
        (3_600_000, runnable),
        (3_600_000, asleep),
        (999, asleep),
        (1, runnable),
        (1, asleep),
        (999, asleep),
    ] {
        bench.pass(ms(time));
        bench.see(seen);
        assert_eq!(bench.wait(), bench.after(Duration::from_micros(200)));
    }
    bench.pass(ms(1));
    assert_eq!(bench.wait(), Wait::Return);
}

#[test]
fn without_proc_a_power_action_holds_a_removal_for_25_ms() {
    let mut bench = Bench::new(Visibility::NoProc);
    assert!(bench.slot.is_present(&bench.me));
    bench.slot.set_actual(None);
    bench.pass(ms(24));
    assert_ne!(bench.wait(), Wait::Return);
    bench.pass(ms(1));
    assert_eq!(
        [bench.wait(), bench.wait()],
        [Wait::Return, Wait::Sleep(None)]
    );
}

#[test]
fn without_proc_a_first_apdu_is_refused_however_late_it_comes() {
    let mut bench = Bench::new(Visibility::NoProc);
    bench.empty();
    bench.insert('b');
    bench.wait();
    bench.pass(Duration::from_secs(3600));
    let thread = |id, bench: &Bench| Thread {
        client: Some(id),
        ..bench.me
    };
    assert!(bench.slot.connect(&thread(1, &bench)));
    let results = [1, 2, 2].map(|id| bench.slot.transmit(&thread(id, &bench)));
    assert_eq!(results, [Ok('b'), Err(Refusal::NotThisCard), Ok('b')]);
    assert_eq!(bench.wait(), Wait::Sleep(None));
}

#[test]
fn a_failed_census_holds_no_card_back_and_is_tried_again_every_100_ms() {
    let mut bench = Bench::new(Visibility::Full);
    bench.can_take_census = false;
    bench.empty();
    bench.insert('b');
    assert_eq!(bench.wait(), Wait::Return);
    for _ in 0..3 {
        assert_eq!(bench.wait(), bench.after(ms(100)));
        bench.pass(ms(100));
    }
    assert_eq!(bench.slot.transmit(&bench.me), Err(Refusal::NotThisCard));
    bench.can_take_census = true;
    assert_eq!(bench.wait(), Wait::Sleep(None));
    let newcomer = Thread {
        client: Some(CLIENT + 1),
        ..bench.me
    };
    assert_eq!(bench.slot.transmit(&newcomer), Ok('b'));
}

#[test]
fn pcscd_powers_a_card_down_only_once_its_wait_has_timed_out() {
    let mut bench = Bench::new(Visibility::Full);
    let pcscd = bench.own_thread();
    assert_eq!(
        bench.slot.power(&pcscd, PowerAction::Down),
        Power::Answer(Some('a'))
    );
    bench.slot.time_out();
    assert_eq!(
        bench.slot.power(&pcscd, PowerAction::Down),
        Power::Send('a')
    );
    assert_eq!(
        bench.slot.power(&bench.me, PowerAction::Up),
        Power::Send('a')
    );
}

#[test]
fn a_host_that_only_polls_sees_an_empty_slot_between_two_cards() {
    let (mut slot, me) = (
        Presence::<char, char>::default(),
        Bench::new(Visibility::Full).me,
    );
    slot.set_actual(Some('a'));
    assert!(slot.is_present(&me) && !slot.has_card_to_power());
    slot.set_actual(Some('b'));
    assert_eq!([slot.is_present(&me), slot.is_present(&me)], [false, true]);
    assert_eq!(slot.transmit(&me), Ok('b'));
}
