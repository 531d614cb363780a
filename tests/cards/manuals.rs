//! The further commands against the exchanges of their manuals, with no simulator.

use ccid_bridge::card::classic::{Credential, Key, KeyType, Step};
use ccid_bridge::card::dialect::{Dialect, SPRINGCARD, TWN4};
use ccid_bridge::card::iso15693::Field;
use ccid_bridge::card::legic::Segment;
use ccid_bridge::card::{Interpreter, type2};

use crate::common::hex;
use crate::dialects::{assert_fails, with_card};
use crate::transcript::Transcript;

fn talk<T>(dialect: &Dialect, transcript: &str, work: impl FnOnce(&mut Interpreter) -> T) -> T {
    work(&mut Interpreter::new(
        &mut Transcript::new(transcript),
        dialect,
    ))
}

#[test]
fn springcard_stores_a_key_b_from_10_on_and_uses_it_from_20_on() {
    let transcript = "FF 82 20 15 06 01 02 03 04 05 06 > 90 00
                      FF 86 00 00 05 01 00 04 61 25 > 90 00";
    talk(&SPRINGCARD, transcript, |card| {
        card.store_key(5, KeyType::B, Key([1, 2, 3, 4, 5, 6]))
            .unwrap();
        assert!(
            card.authenticate(4, KeyType::B, Credential::Stored(5))
                .unwrap()
        );
    });
}

#[test]
fn springcard_restores_a_value_into_its_backup_block() {
    let value = "64 00 00 00 9B FF FF FF 64 00 00 00 05 FA 05 FA";
    let mut reader = Transcript::new(&format!(
        "FF F3 00 07 06 A0A1A2A3A4A5 10 > 000000000000 FF078069 FFFFFFFFFFFF 90 00
         FF F3 00 05 06 A0A1A2A3A4A5 10 > {value} 90 00
         FF F3 00 05 06 A0A1A2A3A4A5 10 > {value} 90 00
         FF F5 C2 05 0B 00 00 00 00 A0A1A2A3A4A5 06 > 90 00
         FF F3 00 06 06 A0A1A2A3A4A5 10 > {value} 90 00"
    ));
    let copied = with_card(&SPRINGCARD, 0x0001, &mut reader, |memory| {
        memory.step_value_into(5, 6, Step::Copy)
    });
    assert_eq!(copied.unwrap(), 100);
}

#[test]
fn tcl_is_resumed_and_a_card_that_refuses_that_is_reset() {
    for end in ["90 00", "6F 01\nreset"] {
        let transcript = format!("FF FB 20 00 > 90 00\nFF FB 20 01 > {end}");
        talk(&SPRINGCARD, &transcript, |card| {
            card.without_tcl(|_| Ok(()))
        })
        .unwrap();
    }
}

/// The numbers are a worked example from nfcpy's tests, with the factory's key.
#[test]
fn an_ultralight_c_must_prove_that_it_has_the_key_too() {
    let key = hex("49454D4B41455242214E4143554F5946").try_into().unwrap();
    let authenticate = |proof| {
        let transcript = format!(
            "FF FE 01 08 02 1A 00 > AF F7DFC7FA617C7F1D 90 00
             FF FE 01 08 11 AF AB7EFBE63F403940 10D04F018F8F48C3 > 00 {proof} 90 00"
        );
        talk(&SPRINGCARD, &transcript, |card| {
            type2::triple_des(card, &key, [0, 1, 2, 3, 4, 5, 6, 7])
        })
    };
    authenticate("0355F3C176DCD1B1").unwrap();
    assert_fails(authenticate("0355F3C176DCD1B0"), "does not prove");
}

#[test]
fn iso_15693_commands_go_in_addressed_frames_with_the_option_flag_for_texas_instruments() {
    for (uid, flags) in [
        ("E0 04 01 00 01 02 03 04", "22"),
        ("04 03 02 01 00 00 07 E0", "62"),
    ] {
        let transcript = format!(
            "FF FE 05 00 04 22 2C 04 01 > 00 01 00 90 00
             FF CA 00 00 00 > {uid} 90 00
             FF FE 05 00 03 {flags} 22 05 > 90 00
             FF CA 00 00 00 > {uid} 90 00
             FF FE 05 00 02 {flags} 2A > 00 90 00"
        );
        talk(&SPRINGCARD, &transcript, |card| {
            card.lock_blocks(4..6).unwrap();
            card.lock_field(Field::Dsfid).unwrap();
        });
    }
}

#[test]
fn twn4_verifies_and_changes_a_pin_and_writes_the_protection_memory() {
    let transcript = "FF 20 00 00 03 01 02 03 00 > 63 C1
                      reset
                      FF 20 00 00 03 03 02 01 00 > 90 00
                      FF 24 00 00 03 04 05 06 00 > 90 00
                      FF B2 00 00 00 > F0 FF FF FF 90 00
                      FF 20 00 00 03 04 05 06 00 > 90 00
                      FF D2 00 00 04 F0 FE FF FF 00 > 90 00
                      FF B2 00 00 00 > F0 FE FF FF 90 00";
    talk(&TWN4, transcript, |card| {
        assert_fails(card.change_pin([1, 2, 3], [4, 5, 6]), "tries left: 1");
        card.change_pin([3, 2, 1], [4, 5, 6]).unwrap();
        card.protect_bytes([4, 5, 6], 8..9).unwrap();
    });
    // A new card's bits in the opposite sense, and in the opposite order.
    for bits in ["0F 00 00 00", "0F FF FF FF"] {
        talk(&TWN4, &format!("FF B2 00 00 00 > {bits} 90 00"), |card| {
            assert_fails(card.protect_bytes([4, 5, 6], 8..9), "nothing was written");
        });
    }
    assert_fails(
        talk(&SPRINGCARD, "", |card| {
            card.change_pin([1, 2, 3], [4, 5, 6])
        }),
        "needs a twn4 reader",
    );
}

#[test]
fn twn4_reaches_a_legic_segment_by_both_paths_of_its_example() {
    let reading = "00 B0 00 00 C8 > 6C 02\n00 B0 00 00 02 > 12 34 90 00";
    for (segment, selecting) in [
        (Segment::Number(3), "00 A4 08 0C 04 00 03 00 01 00 > 90 00"),
        (
            Segment::Stamp(hex("2700010203")),
            "00 A4 00 0C 00 > 90 00
             00 A4 04 0C 05 27 00 01 02 03 00 > 90 00
             00 A4 00 0C 02 00 01 00 > 90 00",
        ),
    ] {
        let data = talk(&TWN4, &format!("{selecting}\n{reading}"), |card| {
            card.legic_read(&segment)
        });
        assert_eq!(data.unwrap(), [0x12, 0x34]);
    }
}
