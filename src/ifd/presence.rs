//! Decides which card pcscd is shown, so that no handle outlives its card.
//!
//! pcscd invalidates handles only when its event thread sees an empty slot.
//! But it checks presence from client threads too, and once more before each
//! power action, so an "absent" given only once can reach the wrong caller.
//! The shown card therefore changes only where the event thread's wait
//! returns: a whole round of its loop sees "absent" before the next card.

use std::time::{Duration, Instant};

/// After a direct swap the slot stays empty this long, so that applications
/// that ignore pcscd's event counter see the first card leave.
const SWAP_GAP: Duration = Duration::from_millis(25);
/// The longest that calls for one card may keep the next from being shown.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);
/// Right after a removal pcscd is busy telling its clients, for longer the more
/// readers it has. Unless the next card is there, watching that would be a waste.
const DRAIN_DELAY: Duration = Duration::from_millis(25);

/// What the event thread is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Return,
    Sleep(Option<Instant>),
    /// Let calls for the last card arrive and fail, until this moment at most.
    Drain(Instant),
}

/// What pcscd says of the handle that an APDU comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// A direct handle has none, unless another client has selected one.
    T0OrNone,
    T1,
    /// pcscd does not tell when such a client connects.
    Raw,
}

/// The time between two cards.
#[derive(Clone, Copy, Debug)]
struct Gap {
    /// When the event thread came back, having invalidated the handles.
    began: Option<Instant>,
    least: Duration,
}

#[derive(Debug)]
pub struct Presence<Card> {
    actual: Option<Card>,
    shown: Option<Card>,
    /// The last card that a client connected to.
    connected: Option<Card>,
    gap: Option<Gap>,
    /// Whether calls for the last card may still be on their way.
    stragglers: bool,
    /// Whether the last wait for them ended without seeing them off.
    undrained: bool,
    /// A card that has got no command since its power-on.
    untouched: Option<Card>,
    /// Whether a power action is under way.
    powering: bool,
    /// Whether the shown card has left, and pcscd is about to be told.
    leaving: bool,
    interrupted: bool,
    /// Whether the host has an event thread. If not, its polls move things on.
    pushed: bool,
}

impl<Card: Copy + Eq> Presence<Card> {
    pub fn new() -> Self {
        Self {
            actual: None,
            shown: None,
            connected: None,
            gap: None,
            stragglers: false,
            undrained: false,
            untouched: None,
            powering: false,
            leaving: false,
            interrupted: false,
            pushed: false,
        }
    }

    /// Returns whether that is news.
    pub fn set_actual(&mut self, card: Option<Card>) -> bool {
        std::mem::replace(&mut self.actual, card) != card
    }

    /// With `show`, a card that is there from the start is there for the first client.
    pub fn push_events(&mut self, show: bool) {
        if show {
            self.poll();
        }
        self.pushed = true;
    }

    /// The card that is to be shown next, in a slot that is shown as empty.
    pub fn next_card(&self) -> Option<Card> {
        self.actual.filter(|_| self.shown.is_none())
    }

    fn is_outdated(&self) -> bool {
        self.shown != self.actual
    }

    /// The card that requests go to.
    pub fn card(&self) -> Option<Card> {
        self.shown.filter(|_| !self.is_outdated())
    }

    pub fn poll(&mut self) -> Option<Card> {
        if !self.pushed && self.shown != self.actual {
            self.shown = self.actual.filter(|_| self.shown.is_none());
        }
        self.card()
    }

    /// pcscd selects a protocol when the first client connects to a card.
    pub fn client_connects(&mut self) -> bool {
        self.connected = self.card().or(self.connected);
        self.card().is_some()
    }

    /// Whether clients have selected a protocol for an earlier card, and none for this one.
    fn has_only_old_handles(&self) -> bool {
        self.pushed && self.connected.is_some() && self.connected != self.shown
    }

    /// Whether an APDU must be taken for one that was meant for an earlier card.
    pub fn is_for_an_earlier_card(&self, protocol: Protocol) -> bool {
        self.has_only_old_handles()
            && match protocol {
                Protocol::T1 => true,
                Protocol::T0OrNone => self.undrained,
                Protocol::Raw => false,
            }
    }

    pub fn set_untouched(&mut self, card: Option<Card>) {
        self.untouched = card;
    }

    /// pcscd lets an old handle reset the next card as it disconnects. While
    /// that card is unused, a reset could only delay it.
    pub fn needs_no_reset(&self) -> bool {
        self.has_only_old_handles() && self.untouched.is_some() && self.untouched == self.card()
    }

    /// After `Wait::Drain`: whether no call for the last card can be left.
    pub fn drained(&mut self, for_sure: bool) {
        self.undrained = !for_sure;
    }

    /// Ends the current wait, or the next one if none is under way.
    pub fn interrupt(&mut self) {
        self.interrupted = true;
    }

    /// Returns whether the event thread may be waiting for this.
    pub fn set_powering(&mut self, powering: bool) -> bool {
        self.powering = powering;
        self.is_outdated()
    }

    /// An APDU has failed for want of its card, and more may be queued behind it.
    pub fn note_straggler(&mut self) {
        self.stragglers = true;
    }

    /// Returns only for a reason, since each return lets pcscd power an idle card down.
    pub fn wait(&mut self, now: Instant) -> Wait {
        if self.shown.is_some() && self.is_outdated() {
            // After a power action its caller marks the slot as occupied, which
            // must come before the event thread marks it as empty.
            if self.powering {
                return Wait::Sleep(None);
            }
            if !std::mem::replace(&mut self.leaving, true) {
                return Wait::Drain(now + DRAIN_LIMIT);
            }
            (self.shown, self.leaving, self.stragglers) = (None, false, true);
            let least = self.actual.map_or(Duration::ZERO, |_| SWAP_GAP);
            self.gap = Some(Gap { began: None, least });
            self.interrupted = false;
            return Wait::Return;
        }
        let (mut next_card_at, mut drain_at) = (now, None);
        if let Some(gap) = &mut self.gap {
            let began = *gap.began.get_or_insert(now);
            if now < began + DRAIN_LIMIT && self.stragglers {
                if self.actual.is_some() || now >= began + DRAIN_DELAY {
                    self.stragglers = false;
                    return Wait::Drain(began + DRAIN_LIMIT);
                }
                drain_at = Some(began + DRAIN_DELAY);
            }
            next_card_at = began + gap.least;
        }
        let interrupted = std::mem::take(&mut self.interrupted);
        if self.shown != self.actual && next_card_at <= now {
            self.undrained |= self.stragglers;
            (self.shown, self.gap, self.stragglers) = (self.actual, None, false);
        } else if !interrupted {
            return Wait::Sleep(
                (self.shown != self.actual)
                    .then_some(next_card_at)
                    .or(drain_at),
            );
        }
        Wait::Return
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_card(card: char) -> Presence<char> {
        let mut presence = Presence::new();
        presence.set_actual(Some(card));
        presence.push_events(true);
        assert_eq!(presence.poll(), Some(card));
        presence
    }

    fn drained(presence: &mut Presence<char>, now: Instant) -> Wait {
        assert_eq!(presence.wait(now), Wait::Drain(now + DRAIN_LIMIT));
        presence.wait(now)
    }

    #[test]
    fn a_removal_is_told_only_after_a_power_action_has_ended() {
        let (mut presence, now) = (with_card('a'), Instant::now());
        presence.set_powering(true);
        presence.set_actual(None);
        assert_eq!(presence.wait(now), Wait::Sleep(None));
        assert!(presence.set_powering(false));
        assert_eq!(drained(&mut presence, now), Wait::Return);
    }

    #[test]
    fn no_number_of_presence_checks_uses_up_a_removal() {
        let (mut presence, now) = (with_card('a'), Instant::now());
        presence.set_actual(None);
        assert_eq!([presence.poll(), presence.poll()], [None; 2]);
        assert_eq!(drained(&mut presence, now), Wait::Return);
        presence.set_actual(Some('b'));
        assert_eq!(
            [presence.poll(), presence.poll(), presence.poll()],
            [None; 3]
        );
        assert_eq!(drained(&mut presence, now), Wait::Return);
        assert_eq!(presence.poll(), Some('b'));
        assert_eq!(presence.wait(now), Wait::Sleep(None));
    }

    #[test]
    fn a_swap_shows_an_empty_slot_for_long_enough_to_be_seen() {
        let (mut presence, now) = (with_card('a'), Instant::now());
        presence.set_actual(Some('b'));
        assert_eq!(presence.poll(), None);
        assert_eq!(drained(&mut presence, now), Wait::Return);
        assert_eq!(
            drained(&mut presence, now),
            Wait::Sleep(Some(now + SWAP_GAP))
        );
    }

    #[test]
    fn calls_for_a_used_card_drain_before_the_next_is_shown_and_cannot_reach_it_after() {
        let (mut presence, now) = (with_card('a'), Instant::now());
        assert!(presence.client_connects());
        presence.set_actual(None);
        assert_eq!(drained(&mut presence, now), Wait::Return);
        presence.set_actual(Some('b'));
        let back = now + Duration::from_secs(1);
        assert_eq!(presence.wait(back), Wait::Drain(back + DRAIN_LIMIT));
        assert!(!presence.client_connects());
        presence.note_straggler();
        assert_eq!(presence.wait(back), Wait::Drain(back + DRAIN_LIMIT));
        presence.note_straggler();
        assert_eq!(presence.wait(back + DRAIN_LIMIT), Wait::Return);
        assert_eq!(presence.card(), Some('b'));
        assert_eq!(refused(&presence), [true, true, false]);
        assert!(presence.client_connects());
        assert_eq!(refused(&presence), [false; 3]);
    }

    fn refused(presence: &Presence<char>) -> [bool; 3] {
        [Protocol::T0OrNone, Protocol::T1, Protocol::Raw]
            .map(|it| presence.is_for_an_earlier_card(it))
    }

    #[test]
    fn a_direct_handle_may_use_the_next_card_once_old_calls_have_surely_drained() {
        for for_sure in [true, false] {
            let (mut presence, now) = (with_card('a'), Instant::now());
            presence.client_connects();
            presence.set_actual(None);
            drained(&mut presence, now);
            presence.set_actual(Some('b'));
            assert_eq!(presence.wait(now), Wait::Drain(now + DRAIN_LIMIT));
            presence.drained(for_sure);
            assert_eq!(presence.wait(now), Wait::Return);
            assert_eq!(refused(&presence), [!for_sure, true, false]);
        }
    }

    #[test]
    fn a_card_that_the_start_cannot_wait_for_comes_as_an_insertion() {
        let mut presence = Presence::new();
        presence.set_actual(Some('a'));
        presence.push_events(false);
        assert_eq!((presence.poll(), presence.next_card()), (None, Some('a')));
        assert_eq!(presence.wait(Instant::now()), Wait::Return);
        assert_eq!((presence.poll(), presence.next_card()), (Some('a'), None));
    }

    #[test]
    fn calls_drain_a_little_after_a_removal_or_as_soon_as_the_next_card_is_there() {
        for next_card in [None, Some('b')] {
            let (mut presence, now) = (with_card('a'), Instant::now());
            presence.set_actual(None);
            assert_eq!(drained(&mut presence, now), Wait::Return);
            assert_eq!(presence.wait(now), Wait::Sleep(Some(now + DRAIN_DELAY)));
            presence.set_actual(next_card);
            let then = now + next_card.map_or(DRAIN_DELAY, |_| Duration::ZERO);
            assert_eq!(presence.wait(then), Wait::Drain(now + DRAIN_LIMIT));
            assert_eq!(presence.card(), None);
        }
    }

    #[test]
    fn an_interruption_before_the_wait_ends_it_once() {
        let (mut presence, now) = (with_card('a'), Instant::now());
        presence.interrupt();
        assert_eq!(presence.wait(now), Wait::Return);
        assert_eq!(presence.wait(now), Wait::Sleep(None));
        assert_eq!(presence.poll(), Some('a'));
    }

    #[test]
    fn a_host_that_only_polls_sees_an_empty_slot_between_two_cards() {
        let mut presence = Presence::new();
        presence.set_actual(Some('a'));
        assert_eq!(presence.poll(), Some('a'));
        presence.set_actual(Some('b'));
        assert_eq!([presence.poll(), presence.poll()], [None, Some('b')]);
    }
}
