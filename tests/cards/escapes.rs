//! SpringCard's escapes against the sequences in its manuals, with no simulator.

use ccid_bridge::springcard::escape::{Action, Led, Test};
use ccid_bridge::springcard::register::{Change, Register};

use crate::common::hex;
use crate::dialects::assert_fails;
use crate::transcript::Transcript;

#[test]
fn springcards_control_sequences_are_those_of_its_manuals() {
    for (action, exchange) in [
        (Action::Leds(Led::On, Led::Slow, None), "58 1E 01 02 > 00"),
        (
            Action::Leds(Led::Off, Led::Fast, Some(Led::Heartbeat)),
            "58 1E 00 04 05 > 00",
        ),
        (Action::LedsAuto, "58 1E > 00"),
        (Action::Beep(60_000), "58 1C EA 60 > 00"),
        (Action::BeepAuto, "58 1C > 00"),
        (Action::StopSlot, "58 22 > 00"),
        (Action::StartSlot, "58 23 > 00"),
        (Action::FieldOff, "FF FB 10 00 > 90 00"),
        (Action::FieldOn, "FF FB 10 01 > 00 90 00"),
        (Action::FieldReset, "FF FB 10 02 > 90 00"),
        (Action::SuspendTracking, "FF FB 01 00 > 90 00"),
        (Action::ResumeTracking, "FF FB 00 00 > 90 00"),
    ] {
        action.run(&mut Transcript::new(exchange)).unwrap();
    }
    let refused = |action: Action, exchange| action.run(&mut Transcript::new(exchange));
    assert_fails(
        refused(Action::StopSlot, "58 22 > 64"),
        "does not know the command",
    );
    assert_fails(
        refused(Action::FieldOn, "FF FB 10 01 > 64"),
        "does not know the command",
    );
    assert_fails(
        refused(Action::FieldOn, "FF FB 10 01 > 6F 1D"),
        "another RF field",
    );
}

#[test]
fn the_test_instruction_may_answer_any_data_of_the_right_length() {
    let test = Test(2.try_into().unwrap());
    assert_eq!(test.command(0), hex("FF FD 02 00 02 00 01 02"));
    test.check(&hex("5A C3 90 00"), false).unwrap();
    test.check(&hex("00 5A C3 90 00"), true).unwrap();
    assert_fails(test.check(&hex("00 5A C3 90 00"), false), "wrong length");
    assert_fails(test.check(&hex("6A 82"), false), "Le is greater than P1");
}

#[test]
fn registers_are_written_pushed_and_erased_as_the_manuals_say() {
    let register = Register::find("uart", None).unwrap();
    let (set, erase) = (
        Change {
            register,
            from: None,
            to: Some(vec![7]),
        },
        Change {
            register,
            from: Some(vec![7]),
            to: None,
        },
    );
    set.store(&mut Transcript::new(
        "58 0E 67 > 16\n58 0D 67 07 > 00\n58 0E 67 > 00 07",
    ))
    .unwrap();
    erase
        .store(&mut Transcript::new(
            "58 0E 67 > 00 07\n58 0D 67 > 00\n58 0E 67 > 16",
        ))
        .unwrap();
    set.push(&mut Transcript::new("58 8D 67 07 > 00")).unwrap();
    erase.push(&mut Transcript::new("58 8D 67 > 00")).unwrap();
    assert_fails(
        set.store(&mut Transcript::new("58 0E 67 > 00 85")),
        "something else has just changed uart",
    );
}
