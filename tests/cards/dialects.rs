//! Each dialect against the commands and answers of its vendor's manual, with no simulator.

use anyhow::Result;
use ccid_bridge::card::atr::Pix;
use ccid_bridge::card::classic::{Key, KeyType, Keys, Step};
use ccid_bridge::card::dialect::{Dialect, SPRINGCARD, TWN4, UFR};
use ccid_bridge::card::layout::Layout;
use ccid_bridge::card::{Channel, Contents, Force, Interpreter, Memory, Options};

use crate::common::hex;
use crate::transcript::Transcript;

const DATA: &str = "00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF";
const VALUE_100: &str = "64 00 00 00 9B FF FF FF 64 00 00 00 05 FA 05 FA";
const VALUE_200: &str = "C8 00 00 00 37 FF FF FF C8 00 00 00 05 FA 05 FA";
const TRAILER: &str = "00 00 00 00 00 00 78 77 88 00 00 00 00 00 00 00";
const KEY: &str = "A0 A1 A2 A3 A4 A5";
const OTHER_KEY: &str = "B0 B1 B2 B3 B4 B5";

/// The card is given by its PIX.NN, and `KEY` is the only key.
pub fn with_card<T>(
    dialect: &Dialect,
    name: u16,
    channel: &mut dyn Channel,
    work: impl FnOnce(&mut Memory) -> T,
) -> T {
    with_keys(dialect, name, &[KEY], channel, work)
}

fn with_keys<T>(
    dialect: &Dialect,
    name: u16,
    given: &[&str],
    channel: &mut dyn Channel,
    work: impl FnOnce(&mut Memory) -> T,
) -> T {
    let mut keys = Keys::default();
    for key in given {
        keys.add(None, key.parse::<Key>().unwrap());
    }
    let layout = Layout::of(Pix { standard: 3, name }).unwrap();
    let card = Interpreter::new(channel, dialect);
    work(
        &mut Memory::open(
            card,
            layout,
            Options {
                keys,
                ..Options::default()
            },
        )
        .unwrap(),
    )
}

fn classic<T>(dialect: &Dialect, transcript: &str, work: impl FnOnce(&mut Memory) -> T) -> T {
    with_card(dialect, 0x0001, &mut Transcript::new(transcript), work)
}

/// Each block's data, or why there is none.
pub fn read(memory: &mut Memory, range: std::ops::Range<usize>) -> Vec<Result<Vec<u8>, String>> {
    let blocks = memory.read(range, |_| {}).unwrap().into_iter();
    blocks
        .map(|block| match block.contents {
            Contents::Read { data, .. } => Ok(data),
            Contents::Unreadable { why } => Err(why),
        })
        .collect()
}

#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(result: Result<T>, message: &str) {
    let error = format!("{:#}", result.unwrap_err());
    assert!(error.contains(message), "{error}");
}

#[test]
fn the_readers_name_chooses_the_dialect() {
    for (name, dialect) in [
        ("SpringCard Prox'N'Roll 00 00", SPRINGCARD),
        ("Elatec TWN4 SmartCard NFC (0123) 00 00", TWN4),
        ("TWN4/B1.06/CPF3.05/S1SC1.32/P 01 00", TWN4),
        ("Digital Logic uFR Nano 00 00", UFR),
        ("D-Logic µFR 00 00", UFR),
        ("Kaufring gate 00 00", SPRINGCARD),
    ] {
        assert_eq!(*Dialect::of_reader(name), dialect, "{name}");
    }
    for dialect in Dialect::ALL {
        assert_eq!(Dialect::of_reader(dialect.name), dialect);
    }
}

#[test]
fn springcard_gets_the_key_with_each_command_and_reads_several_blocks_at_once() {
    let transcript = format!(
        "FF F3 00 07 06 {KEY} 10 > {TRAILER} 90 00
         FF F3 00 04 06 {KEY} 30 > {DATA} {DATA} {DATA} 90 00
         FF F4 00 04 16 {DATA} {KEY} > 90 00
         FF F3 00 04 06 {KEY} 10 > {DATA} 90 00"
    );
    classic(&SPRINGCARD, &transcript, |memory| {
        assert_eq!(read(memory, 4..7), vec![Ok(hex(DATA)); 3]);
        memory.write(4, &hex(DATA), Force::No).unwrap();
    });
}

#[test]
fn a_reader_without_springcards_forms_gets_its_keys_in_slots_03_and_13() {
    let transcript = format!(
        "FF F3 00 07 06 {KEY} 10 > 6D 00
         FF 82 00 03 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 03 > 69 82
         FF 82 00 13 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 61 03 > 90 00
         FF B0 00 04 30 > {DATA} {DATA} {DATA} 90 00"
    );
    let blocks = classic(&SPRINGCARD, &transcript, |memory| read(memory, 4..7));
    assert_eq!(blocks, vec![Ok(hex(DATA)); 3]);
}

#[test]
fn springcard_increments_with_its_value_instruction_high_byte_first() {
    let transcript = format!(
        "FF F3 00 07 06 {KEY} 10 > {TRAILER} 90 00
         FF F3 00 05 06 {KEY} 10 > {VALUE_100} 90 00
         FF F3 00 05 06 {KEY} 10 > {VALUE_100} 90 00
         FF F5 C1 05 0A 00 00 00 64 {KEY} > 90 00
         FF F3 00 05 06 {KEY} 10 > {VALUE_200} 90 00"
    );
    let value = classic(&SPRINGCARD, &transcript, |memory| {
        memory.step_value(5, Step::Increment(100))
    });
    assert_eq!(value.unwrap(), 200);
}

#[test]
fn a_decrement_whose_answer_is_lost_is_not_made_again_with_the_other_key() {
    let transcript = format!(
        "FF F3 00 07 06 {KEY} 10 > {TRAILER} 90 00
         FF F3 00 05 06 {KEY} 10 > {VALUE_200} 90 00
         FF F3 00 05 06 {KEY} 10 > {VALUE_200} 90 00
         FF F5 C0 05 0A 00 00 00 64 {KEY} > 6F 02
         FF F3 00 07 06 {OTHER_KEY} 10 > {TRAILER} 90 00
         FF F3 00 05 06 {OTHER_KEY} 10 > {VALUE_100} 90 00
         FF F3 00 05 06 {OTHER_KEY} 10 > {VALUE_100} 90 00"
    );
    let mut reader = Transcript::new(&transcript);
    let value = with_keys(
        &SPRINGCARD,
        0x0001,
        &[KEY, OTHER_KEY],
        &mut reader,
        |memory| memory.step_value(5, Step::Decrement(100)),
    );
    assert_eq!(value.unwrap(), 100);
}

#[test]
fn a_mute_card_is_not_taken_for_a_wrong_key() {
    let transcript = format!("FF F3 00 07 06 {KEY} 10 > 6F 01");
    let result = classic(&SPRINGCARD, &transcript, |memory| memory.read(4..5, |_| {}));
    assert_fails(result, "the card is mute or gone (6F 01)");
}

#[test]
fn twn4_gets_the_examples_of_its_manual() {
    // The example of §6.2.3 has lost one of the key's six bytes.
    let mut reader = Transcript::new(
        "FF 82 00 01 06 FF FF FF FF FF FF > 90 00
         FF 86 00 00 05 01 00 02 60 01 > 90 00
         FF CA 00 00 00 > 01 02 03 04 90 00",
    );
    let dialect = Dialect {
        key_slot: 1,
        ..TWN4
    };
    let mut card = Interpreter::new(&mut reader, &dialect);
    assert!(card.authenticate(2, KeyType::A, Key([0xFF; 6])).unwrap());
    assert_eq!(card.uid().unwrap(), Some(hex("01 02 03 04")));

    let transcript = format!(
        "FF 82 00 0F 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 0F > 90 00
         FF D6 00 04 10 {DATA} > 90 00
         FF B0 00 04 10 > {DATA} 90 00"
    );
    classic(&TWN4, &transcript, |memory| {
        memory.write(4, &hex(DATA), Force::No)
    })
    .unwrap();
}

#[test]
fn twn4_says_6983_to_a_wrong_key_and_reads_one_block_at_a_time() {
    let transcript = format!(
        "FF 82 00 0F 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 0F > 69 83
         reset
         FF 82 00 0F 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 61 0F > 90 00
         FF B0 00 04 10 > {DATA} 90 00
         FF B0 00 05 10 > 69 81"
    );
    let blocks = classic(&TWN4, &transcript, |memory| read(memory, 4..6));
    let refused = "refused with key B: reading failed (69 81)";
    assert_eq!(blocks, [Ok(hex(DATA)), Err(refused.into())]);
}

#[test]
fn twn4_increments_and_decrements_in_an_envelope_low_byte_first() {
    let transcript = format!(
        "FF 82 00 0F 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 0F > 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF C2 00 03 0B A0 09 80 01 05 81 04 64 00 00 00 > 90 00
         FF B0 00 05 10 > {VALUE_200} 90 00
         FF B0 00 05 10 > {VALUE_200} 90 00
         FF B0 00 05 10 > {VALUE_200} 90 00
         FF C2 00 03 0B A1 09 80 01 05 81 04 64 00 00 00 > 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00"
    );
    let values = classic(&TWN4, &transcript, |memory| {
        [Step::Increment(100), Step::Decrement(100)].map(|step| memory.step_value(5, step).unwrap())
    });
    assert_eq!(values, [200, 100]);
}

#[test]
fn ufr_always_gets_a_length_and_may_refuse_a_key_in_three_ways() {
    for refusal in ["63 00", "69 82", "69 83"] {
        let transcript = format!(
            "FF 86 00 00 0A 01 00 04 60 {KEY} > 67 00
             FF 82 00 00 06 {KEY} > 90 00
             FF 86 00 00 05 01 00 04 60 00 > {refusal}
             FF 82 00 00 06 {KEY} > 90 00
             FF 86 00 00 05 01 00 04 61 00 > 90 00
             FF B0 00 04 30 > 6C 10
             FF B0 00 04 10 > {DATA} 90 00
             FF B0 00 05 20 > {DATA} 62 82
             FF B0 00 06 10 > {DATA} 62 81"
        );
        let blocks = classic(&UFR, &transcript, |memory| read(memory, 4..7));
        let corrupt = "refused with key B: part of the data may be corrupt (62 81)";
        assert_eq!(blocks, [Ok(hex(DATA)), Ok(hex(DATA)), Err(corrupt.into())]);
    }
}

#[test]
fn ufr_has_no_arithmetic_and_a_refused_key_slot_names_the_dialect() {
    let transcript = format!(
        "FF 86 00 00 0A 01 00 04 60 {KEY} > 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00"
    );
    let result = classic(&UFR, &transcript, |memory| {
        memory.step_value(5, Step::Increment(1))
    });
    assert_fails(result, "cannot increment or decrement");
    let transcript =
        format!("FF 86 00 00 0A 01 00 04 60 {KEY} > 67 00\nFF 82 00 00 06 {KEY} > 69 88");
    let result = classic(&UFR, &transcript, |memory| memory.value(5));
    assert_fails(
        result,
        "--dialect ufr right for this reader?): no such key slot",
    );
}

#[test]
fn a_write_that_does_not_read_back_fails() {
    let mut reader = Transcript::new("FF D6 00 04 02 12 34 > 90 00\nFF B0 00 04 02 > 12 30 90 00");
    let result = with_card(&SPRINGCARD, 0x0006, &mut reader, |memory| {
        memory.write(4, &hex("12 34"), Force::No)
    });
    assert_fails(result, "reads back as 12 30");
}

#[test]
fn a_radio_error_is_tried_again() {
    let mut reader = Transcript::new("FF B0 00 04 02 > 6F 02\nFF B0 00 04 02 > 12 34 90 00");
    let blocks = with_card(&SPRINGCARD, 0x0006, &mut reader, |memory| {
        read(memory, 4..5)
    });
    assert_eq!(blocks, [Ok(hex("12 34"))]);
}

#[test]
fn a_type_1_tag_is_read_whole_by_springcard_and_by_the_byte_by_a_twn4() {
    let all = ::hex::encode((0..120).collect::<Vec<u8>>());
    for header in ["", "11 48"] {
        let mut reader = Transcript::new(&format!("FF B0 00 00 00 > {header} {all} 90 00"));
        let bytes = with_card(&SPRINGCARD, 0x0030, &mut reader, |memory| {
            read(memory, 8..10)
        });
        assert_eq!(bytes, [Ok(vec![8]), Ok(vec![9])]);
    }
    let mut reader = Transcript::new("FF D6 00 08 01 E1 > 90 00\nFF B0 00 08 01 > E1 90 00");
    with_card(&TWN4, 0x0030, &mut reader, |memory| {
        memory.write(8, &[0xE1], Force::No).unwrap();
        assert_fails(memory.write(112, &[0xFF], Force::No), "lock and OTP bytes");
    });
}

#[test]
fn an_iso_15693_tags_system_information_gives_its_size() {
    for status in ["", "00"] {
        let answer = format!("{status} 0F 01 02 03 04 05 06 16 E0 00 00 23 07 01");
        let mut reader = Transcript::new(&format!("FF CA F0 00 00 > {answer} 90 00"));
        let size = with_card(&SPRINGCARD, 0xFFD1, &mut reader, |m| {
            (m.blocks(), m.block_len())
        });
        assert_eq!(size, (36, 8));
    }
}
