//! The search can fail: without any one of the driver's guards, it finds a fault.

use super::{Change, search};

#[track_caller]
fn assert_needed(change: Change, scenario: &str, fault: &str) {
    let printed = search(Some(change), &[scenario]);
    assert!(printed.ends_with(&format!("fault: {fault}\n")), "{printed}");
}

macro_rules! guards {
    ($($name:ident: $file:literal, $text:literal => $replacement:literal, $scenario:literal, $fault:ident;)+) => {$(
        #[test]
        fn $name() {
            assert_needed(($file, $text, $replacement), $scenario, stringify!($fault));
        }
    )+};
}

guards! {
    refusing_a_late_apdu:
        "calls.rs", "shown.suspects.is_late(caller)" => "false", "till+lamps/sound", WrongCard;
    refusing_it_without_a_count:
        "suspects.rs", "Some(None) => Suspicion::Uncounted," => "Some(None) => Suspicion::None,", "till+lamps/no-count", WrongCard;
    refusing_it_without_a_census:
        "suspects.rs", "cleared.insert(thread)" => "false", "till+lamps/blind", WrongCard;
    refusing_it_after_a_failed_census:
        "suspects.rs", "cleared.insert(thread)" => "false", "till+lamps/shortage", WrongCard;
    taking_a_failed_census_again:
        "suspects.rs", "Some(*retry_at)" => "None", "till+lamps/shortage", CardUnusable;
    refusing_it_without_saying_that_the_slot_is_empty:
        "calls.rs", "Err(Refusal::NotThisCard)" => "Err(Refusal::NoCard)", "till+lamps/sound", CardHidden;
    comparing_the_counts:
        "suspects.rs", "without_a_new_apdu.contains(&reads)" => "true", "direct+lamps/sound", FreshHandleRefused;
    showing_the_event_thread_a_card_that_a_client_could_reach:
        "calls.rs", "Phase::Arriving(_) => true," => "Phase::Arriving(shown) => Some(shown.card) == actual,", "direct+lamps/sound", WrongCard;
    hiding_a_removal_from_the_event_thread_until_its_wait_ends:
        "calls.rs", "Phase::Leaving => !is_client," => "Phase::Leaving => false,", "resets+lamps/timeout", Ghost;
    hiding_a_chosen_card_from_it_likewise:
        "calls.rs", "Phase::Chosen(_) => is_client," => "Phase::Chosen(_) => true,", "till+lamps/timeout", CardHidden;
    waiting_before_an_arrival:
        "wait.rs", "self.writes.awaits(Before::Arrival, now)" => "false", "till+lamps/sound", CardHidden;
    waiting_before_a_removal:
        "wait.rs", "self.writes.awaits(Before::Removal, now)" => "false", "resets+lamps/sound", Ghost;
    noting_an_apdu_that_found_no_card:
        "calls.rs", "self.expect_write(caller, Before::Arrival);\n        Refusal" => "Refusal", "till+lamps/sound", CardHidden;
    noting_a_power_action_that_found_none:
        "calls.rs", "else {\n            self.expect_write(caller, Before::Arrival);" => "else {", "resets+lamps/sound", CardHidden;
    noting_one_that_found_a_card:
        "calls.rs", "if is_present {\n            self.expect_write(caller, Before::Removal);" => "if is_present {", "resets+lamps/sound", Ghost;
    not_taking_a_wait_for_the_coupler_for_idleness:
        "calls.rs", "self.writes.stays_in_driver(caller);" => "", "resets+lamps/sound", Ghost;
    ignoring_a_look_that_began_too_early:
        "pending_writes.rs", " && write.stage == Stage::Inspected" => "", "restarts+lamps/sound", Ghost;
    seeing_a_busy_thread_move_on:
        "pending_writes.rs", "new != old" => "false", "commits+lamps/sound", HeldBack;
    showing_a_card_again_after_a_stuck_thread:
        "pending_writes.rs", "write.repair = Repair::State;" => "", "till+lamps/stalls", CardHidden;
    powering_it_anew_for_that:
        "wait.rs", "*readiness = Readiness::Unpowered;" => "", "till+lamps/stalls", CardHidden;
    keeping_the_next_card_waiting_for_a_thread_that_the_removal_did_not:
        "pending_writes.rs", "write.before = Before::Arrival;" => "", "unpowers+lamps/stalls", CardUnusable;
    doing_so_after_its_next_call_too:
        "calls.rs", "=> Before::Arrival," => "=> before,", "unpowers+lamps/stalls", CardUnusable;
    mending_crossed_records_of_the_power:
        "calls.rs", "self.writes.repair_after(caller, Repair::Power);" => "", "unpowers+lamps/sound", CardUnusable;
    mending_them_through_a_new_grace_period:
        "wait.rs", "shown.power_records_may_differ);" => "false);", "unpowers+lamps/sound", CardUnusable;
    ignoring_the_last_cards_power_down:
        "shown_card.rs", "Requester::EventThread) => true," => "Requester::EventThread) => false,", "lamps+lamps/sound", NeedlessRestart;
    ignoring_an_old_handles_reset:
        "shown_card.rs", "is_powered && self.usage == Usage::Unused" => "false", "resets+lamps/sound", NeedlessRestart;
    answering_a_power_up_with_the_first_atr:
        "shown_card.rs", "is_fresh && (is_powered || is_arriving)" => "false", "unpowers+lamps/sound", NeedlessRestart;
    keeping_a_used_card_powered_as_it_is_announced:
        "shown_card.rs", "Requester::EventThread) if is_powered" => "Requester::EventThread) if false", "direct+lamps/sound", NeedlessRestart;
}
