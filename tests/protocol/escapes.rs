//! What `escapes` lets through.

use ccid_bridge::proto::Generation::{Classic, SpringCore};
use ccid_bridge::proto::{Duplex, Escapes, Generation, Op};
use ccid_bridge::session::{Request, RequestError, Settings};
use ccid_bridge::sim::{Model, Profile};

use crate::world::*;

/// Under `all`, `safe` and `none`.
fn allowed(op: Op, command: &[u8], generation: Generation) -> [bool; 3] {
    Escapes::ALL.map(|policy| policy.allows(op, command, Some(generation)))
}

/// As an escape, and in each APDU that carries one.
fn forms(escape: &[u8], generation: Generation) -> Vec<(Op, Vec<u8>)> {
    let with_length = |data: &[u8]| match data {
        [] => vec![],
        _ => [&[u8::try_from(data.len()).unwrap()], data].concat(),
    };
    let mut apdus = vec![[&[0xFF, 0xF0], &escape[..2], &with_length(&escape[2..])].concat()];
    apdus.retain(|_| generation == SpringCore);
    apdus.extend(
        (escape[0] == 0x58).then(|| [&[0xFF, 0xF0, 0, 0][..], &with_length(&escape[1..])].concat()),
    );
    let with_le = Vec::from_iter(apdus.iter().map(|apdu| [&apdu[..], &[0]].concat()));
    let apdus = apdus
        .into_iter()
        .chain(with_le)
        .flat_map(|it| [(Op::XfrBlock, it.clone()), (Op::Escape, it)]);
    apdus.chain([(Op::Escape, escape.into())]).collect()
}

#[test]
fn safe_is_identity_leds_buzzer_and_test_in_any_form() {
    for (generation, escape, is_safe) in [
        (Classic, "58 20 01", true),
        (Classic, "58 21", true),
        (Classic, "58 1E 01 00", true),
        (Classic, "58 1C 00 C8", true),
        (SpringCore, "58 20 0A", true),
        (SpringCore, "58 91 00 FF 00", true),
        (SpringCore, "58 92 01 00 04 00", true),
        (SpringCore, "58 93 00 C8", true),
        (SpringCore, "58 9B 01", true),
        (Classic, "58 20 10", true),
        (Classic, "58 20 11", true),
        (SpringCore, "58 90 60", true),
        (SpringCore, "58 90 61", true),
        (SpringCore, "58 91 04", true),
        (SpringCore, "58 91 00 FF 00 01 F4", true),
        (SpringCore, "58 90", false),
        (SpringCore, "58 90 60 00", false),
        (SpringCore, "58 91 00 FF", false),
        (SpringCore, "58 98 01 02", false),
        (Classic, "58 90 60", false),
        (Classic, "58 93 00 C8", false),
        (SpringCore, "58 1E 01 00", false),
        (Classic, "58 0E 8F", false),
        (Classic, "58 0D 80 C0 00 02 01", false),
        (Classic, "58 8D 67 87", false),
        (Classic, "58 22", false),
        (SpringCore, "58 23 01", true),
        (Classic, "58 20 01 58 0D 8F", false),
        (SpringCore, "58 20 F0", false),
        (SpringCore, "58 81 02 FF", false),
        (SpringCore, "58 82 02 80", false),
        (SpringCore, "58 8E", false),
        (SpringCore, "00 0A 01 00", false),
    ] {
        for (op, command) in forms(&hex(escape), generation) {
            assert_eq!(
                allowed(op, &command, generation),
                [true, is_safe, false],
                "{command:02X?}"
            );
        }
    }
    for op in [Op::Escape, Op::XfrBlock] {
        for apdu in ["FF FD 00 80 00", "FF CA FF 82 00", "FF B4 00 00 08"] {
            assert_eq!(
                allowed(op, &hex(apdu), SpringCore),
                [true, true, false],
                "{apdu}"
            );
        }
    }
}

#[test]
fn a_malformed_carrier_or_an_unknown_instruction_of_the_coupler_is_not_safe() {
    for apdu in [
        "FF",
        "FF F0 00 00",
        "FF F0 00 00 02 20 01 0D 8F",
        "FF F0 00 00 05 20 01",
        "FF F0 00 00 00 00 02 0D 8F",
        "FF F0 58 20 01 01 00 00",
        "FF 82 20 00 06 FF FF FF FF FF FF",
        "FF F1 00 00 01 00",
        "FF F9 00 00",
        "FF FB DE AD",
        "FF F0 FF FD 03 0D 8F 00",
        "FF F0 58 1E 03 0D 8F 00",
    ] {
        for op in [Op::Escape, Op::XfrBlock] {
            assert_eq!(
                allowed(op, &hex(apdu), Classic),
                [true, false, false],
                "{apdu}"
            );
        }
    }
}

#[test]
fn all_card_work_that_stores_nothing_is_safe() {
    for apdu in [
        // The field, as the vendor's LLCP library switches it.
        "FF FB 10 00",
        "FF FB 10 01 00",
        "FF FB 10 03",
        "FF FB 10 02 02 27 10",
        // T=CL for later cards, which a MIFARE Plus needs.
        "FF FB 20 04",
        "FF FB 20 05",
        "FF FB 20 06",
        "FF FB 20 07",
        "FF FB 21 00",
        // FeliCa's parameters.
        "FF FB FC 01 02 10 0B",
        "FF FB FC 02 02 10 09",
        "FF FB FC 03 02 10 09",
        "FF FB FC 10 02 12 FC",
        "FF FB FC 11 01 01",
        // A Calypso SAM's speed and digest mode, and APDUs for a SAM.
        "FF FC 04 01 00",
        "FF FC 08 01",
        "FF FE 80 00 04 00 A4 04 00",
        "FF FE 84 00 04 00 A4 04 00",
        // A transparent session.
        "FF C2 00 00 02 81 00",
        "FF C2 00 02 04 8F 02 00 03",
    ] {
        for generation in [Classic, SpringCore] {
            for op in [Op::Escape, Op::XfrBlock] {
                let allowed = allowed(op, &hex(apdu), generation);
                assert_eq!(allowed, [true, true, false], "{apdu}");
            }
        }
    }
}

#[test]
fn what_no_manual_names_or_what_cannot_be_undone_is_not_safe() {
    for apdu in [
        "FF FE 85 00 04 00 A4 04 00",
        "FF FE 8F 00 01 60",
        "FF FE 06 00 01 60",
        "FF FE 01 0E 01 60",
        "FF FE",
        // A pause of the field for over 10 s.
        "FF FB 10 02 02 27 11",
        "FF FB 10 02 02 FF FF 00",
        "FF FB 10 02 00 00 02 FF FF",
        "FF FB 10 06",
        "FF FB 01 01",
        "FF FB 01 00 01 00",
        "FF FB FC 04 02 10 09",
        "FF FB FD 00",
        "FF FB FD 20",
        "FF FC 09 01 00",
        // Card emulation, secure elements, and a TWN4's own protocol.
        "FF F7 00 00",
        "FF F9 00 00",
        "FF 9B 00 00 02 00 01",
    ] {
        for generation in [Classic, SpringCore] {
            assert_eq!(
                allowed(Op::XfrBlock, &hex(apdu), generation),
                [true, false, false],
                "{apdu}"
            );
        }
    }
    assert!(!Escapes::Safe.allows(Op::XfrBlock, &hex("FF B4 00 00 08"), Some(Classic)));
}

#[test]
fn what_is_for_the_card_always_passes() {
    for apdu in [
        "00 A4 04 00",
        "84 F0 80 0F 00",
        "58 0D 80 00",
        "FF CA 00 00 00",
        "FF 82 00 00 06 FF FF FF FF FF FF",
        "FF 86 00 00 05 01 00 04 60 00",
        "FF B0 00 04 10",
        "FF 20 00 00 03 FF FF FF 00",
        "FF B2 00 00 00",
        "FF D6 00 04 04 01 02 03 04",
        "FF FB 10 02",
        "FF FE 01 00 01 60",
        "FF FE 00 00 01 60 00",
        "FF FE 7F 8D 01 26",
        "FF FE 01 08 00",
        "FF 88 00 00 05 01 00 04 60 00",
        "FF C2 00 03 0B A0 09 80 01 05 81 04 01 00 00 00",
        "FF F3 00 04 10",
        "FF F6 20 00 01 00 00",
        "FF FB 00 00",
        "FF FB 01 00 00",
        "FF FB 12 01",
        "FF FB 12 04",
        "FF FB 13 01",
        "FF FB 14 04",
        "FF FB 20 00",
        "FF FB 20 03",
        "FF FB FD 00 02 45 15 00",
        "FF FB FD 11 00",
    ] {
        for generation in [Classic, SpringCore] {
            assert_eq!(
                allowed(Op::XfrBlock, &hex(apdu), generation),
                [true; 3],
                "{apdu}"
            );
            // Tracking and the field need no card, so an escape may switch them.
            let needs_no_card = ["FF FB 00", "FF FB 01", "FF FB 10"].map(|it| apdu.starts_with(it));
            assert_eq!(
                allowed(Op::Escape, &hex(apdu), generation),
                [true, needs_no_card.contains(&true), false],
                "{apdu}"
            );
        }
    }
}

#[test]
fn a_class_that_a_register_has_moved_is_checked_too() {
    for (model, register) in [(Model::K663, 0xB2), (Model::M519, 0x02BF)] {
        let settings = Settings {
            escapes: Escapes::Safe,
            ..settings(model.framing(), Duplex::Full)
        };
        let mut world = World::with(settings, Profile::of(model, model.framing()));
        world.coupler.panel().registers.insert(register, vec![0xFE]);
        let (mut world, card) = world.start_with_card();
        let mut send = |apdu| world.request(Request::Transmit(card, hex(apdu))).err();
        for apdu in [
            "FE F0 00 00 03 0D 8F 00",
            "FF F0 00 00 03 0D 8F 00",
            "FE 82 20 00 06 FF FF FF FF FF FF",
        ] {
            assert_eq!(send(apdu), Some(RequestError::Forbidden));
        }
        assert_eq!(
            [send("FE CA 00 00 00"), send("80 F0 00 00 03 0D 8F 00")],
            [None, None]
        );
    }
}
