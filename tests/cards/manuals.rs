//! Each dialect against the commands and answers of its vendor's manual, with no simulator.

use anyhow::Result;
use ccid_bridge::card::atr::Pix;
use ccid_bridge::card::classic::{Key, KeyType, Keys, Step};
use ccid_bridge::card::dialect::{Dialect, SPRINGCARD, TWN4, UFR};
use ccid_bridge::card::layout::Layout;
use ccid_bridge::card::{Channel, Contents, Force, Interpreter, Memory};
use ccid_bridge::vendor::escape::{Action, Led, Test};
use ccid_bridge::vendor::register::{Change, Register};

use crate::common::hex;
use crate::transcript::Transcript;

const DATA: &str = "00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF";
const VALUE_100: &str = "64 00 00 00 9B FF FF FF 64 00 00 00 05 FA 05 FA";
const VALUE_200: &str = "C8 00 00 00 37 FF FF FF C8 00 00 00 05 FA 05 FA";
const KEY: &str = "A0 A1 A2 A3 A4 A5";

/// The card is given by its PIX.NN, and `KEY` is the only key.
fn with_card<T>(
    dialect: &Dialect,
    name: u16,
    channel: &mut dyn Channel,
    work: impl FnOnce(&mut Memory) -> T,
) -> T {
    let mut keys = Keys::default();
    keys.add(None, KEY.parse().unwrap());
    let layout = Layout::of(Pix { standard: 3, name }).unwrap();
    let card = Interpreter::new(channel, dialect);
    work(&mut Memory::open(card, layout, keys, None).unwrap())
}

fn classic<T>(dialect: &Dialect, transcript: &str, work: impl FnOnce(&mut Memory) -> T) -> T {
    with_card(dialect, 0x0001, &mut Transcript::new(transcript), work)
}

/// Each block's data, or why there is none.
fn read(memory: &mut Memory, range: std::ops::Range<usize>) -> Vec<Result<Vec<u8>, String>> {
    let blocks = memory.read(range, |_| {}).unwrap().into_iter();
    blocks
        .map(|block| match block.contents {
            Contents::Read { data, .. } => Ok(data),
            Contents::Unreadable { why } => Err(why),
        })
        .collect()
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T>, message: &str) {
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
fn springcard_keeps_b_keys_from_slot_10_and_reads_several_blocks_at_once() {
    let transcript = format!(
        "FF 82 00 03 06 {KEY} > 90 00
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
        "FF 82 00 03 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 03 > 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF F5 C1 05 06 00 00 00 64 60 03 > 90 00
         FF B0 00 05 10 > {VALUE_200} 90 00"
    );
    let value = classic(&SPRINGCARD, &transcript, |memory| {
        memory.step_value(5, Step::Increment(100))
    });
    assert_eq!(value.unwrap(), 200);
}

#[test]
fn a_decrement_whose_answer_is_lost_is_not_made_again_with_the_other_key() {
    let transcript = format!(
        "FF 82 00 03 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 03 > 90 00
         FF B0 00 05 10 > {VALUE_200} 90 00
         FF B0 00 05 10 > {VALUE_200} 90 00
         FF F5 C0 05 06 00 00 00 64 60 03 > 6F 02
         FF 82 00 13 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 61 03 > 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00"
    );
    let value = classic(&SPRINGCARD, &transcript, |memory| {
        memory.step_value(5, Step::Decrement(100))
    });
    assert_eq!(value.unwrap(), 100);
}

#[test]
fn a_mute_card_is_not_taken_for_a_wrong_key() {
    let transcript = format!("FF 82 00 03 06 {KEY} > 90 00\nFF 86 00 00 05 01 00 04 60 03 > 6F 01");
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
            "FF 82 00 00 06 {KEY} > 90 00
             FF 86 00 00 05 01 00 04 60 00 > {refusal}
             reset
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
        "FF 82 00 00 06 {KEY} > 90 00
         FF 86 00 00 05 01 00 04 60 00 > 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00
         FF B0 00 05 10 > {VALUE_100} 90 00"
    );
    let result = classic(&UFR, &transcript, |memory| {
        memory.step_value(5, Step::Increment(1))
    });
    assert_fails(result, "cannot increment or decrement");
    let transcript = format!("FF 82 00 00 06 {KEY} > 69 88");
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

/// Answers READ BINARY by the rules that the manuals give for a card.
struct Plain {
    block_len: usize,
    blocks: usize,
    max_le: usize,
    wraps: bool,
}

impl Plain {
    fn block(&self, number: usize) -> Vec<u8> {
        (number % self.blocks)
            .to_le_bytes()
            .into_iter()
            .cycle()
            .take(self.block_len)
            .collect()
    }
}

impl Channel for Plain {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        let [0xFF, 0xB0, high, low, le] = *apdu else {
            return Ok(hex("6A 81"));
        };
        let (first, le) = (
            usize::from(u16::from_be_bytes([high, low])),
            usize::from(le),
        );
        assert!(le % self.block_len == 0 && le <= self.max_le, "Le {le}");
        let range = first..first + (le / self.block_len).max(1);
        if range.end > self.blocks && !self.wraps {
            return Ok(hex("6A 82"));
        }
        Ok(range
            .flat_map(|number| self.block(number))
            .chain([0x90, 0x00])
            .collect())
    }

    fn reset(&mut self) -> Result<()> {
        Ok(())
    }
}

#[test]
fn every_block_addressed_card_of_the_manuals_is_read_to_its_end_in_every_dialect() {
    for (name, block_len, blocks, max_le, wraps) in [
        (0x0003, 4, 16, 64, true),
        (0x003A, 4, 44, 144, false),
        (0x003D, 4, 41, 144, false),
        (0x0006, 2, 16, 32, false),
        (0x0007, 4, 16, 255, false),
        (0xFFB3, 4, 128, 255, false),
        (0x000A, 1, 128, 32, false),
        (0x000D, 1, 512, 32, false),
        (0x000E, 4, 248, 255, false),
        (0x0012, 4, 64, 255, false),
        (0x0014, 4, 28, 255, false),
        (0x0016, 4, 16, 64, false),
        (0x0021, 1, 15, 255, false),
        (0x003B, 16, 15, 128, false),
        (0xFFB1, 2, 16, 32, false),
        (0xFFB2, 2, 32, 64, false),
        (0xFFB7, 8, 32, 255, true),
        (0xFFB7, 8, 256, 255, false),
        (0xFFD1, 8, 36, 255, false),
        (0xFFD3, 4, 512, 255, false),
        (0xFFD6, 4, 16, 64, false),
    ] {
        for dialect in Dialect::ALL {
            let max_le = if *dialect == TWN4 { block_len } else { max_le };
            let mut card = Plain {
                block_len,
                blocks,
                max_le,
                wraps,
            };
            let expected: Vec<_> = (0..blocks).map(|number| Ok(card.block(number))).collect();
            let found = with_card(dialect, name, &mut card, |memory| {
                read(memory, 0..memory.blocks())
            });
            assert!(
                found == expected,
                "{name:04X} in {}: {} blocks",
                dialect.name,
                found.len()
            );
        }
    }
}

#[test]
fn the_special_blocks_of_the_other_cards_are_not_written_unasked() {
    for (name, block_len, block, message) in [
        (0x0006, 2, 15, "lock bits"),
        (0x0007, 4, 0, "OTP bits"),
        (0x0007, 4, 6, "counter"),
        (0x0016, 4, 8, "cannot write to an icode1"),
        (0x0021, 1, 10, "write-once"),
        (0x003B, 16, 14, "one-way register"),
        (0xFFB7, 8, 1, "fuses"),
    ] {
        let mut card = Plain {
            block_len,
            blocks: 16,
            max_le: 255,
            wraps: false,
        };
        let write = |memory: &mut Memory| memory.write(block, &vec![0; block_len], Force::No);
        assert_fails(with_card(&SPRINGCARD, name, &mut card, write), message);
    }
}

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
