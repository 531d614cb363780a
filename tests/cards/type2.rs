//! Telling Type 2 tags apart on a reader that passes no frames on.

use anyhow::Result;
use ccid_bridge::card::atr::Atr;
use ccid_bridge::card::dialect::SPRINGCARD;
use ccid_bridge::card::layout::Layout;
use ccid_bridge::card::ndef::Tag;
use ccid_bridge::card::type2::Clues;
use ccid_bridge::card::{Channel, Force, Interpreter, Memory, Options};

use crate::common::hex;
use crate::dialects::assert_fails;

/// Has an NXP tag of which 16 pages can be read, and answers all else with this.
struct Plain(&'static str);

impl Channel for Plain {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        Ok(hex(match apdu {
            [0xFF, 0xB0, 0, 0, 4] => "04 01 02 8F 90 00",
            [0xFF, 0xB0, 0, 1..16, 4] => "00 00 00 00 90 00",
            [0xFF, 0xD6, ..] => panic!("a write"),
            _ => self.0,
        }))
    }

    fn reset(&mut self) -> Result<()> {
        panic!("a reset")
    }
}

#[test]
fn a_readers_refusal_to_ask_does_not_pass_for_the_tags_answer() {
    for refusal in ["6A 81", "6D 00", "63 00", "6F 00"] {
        for (name, pages) in [("3A", 44), ("03", 16)] {
            let atr = Atr::parse(&hex(&format!(
                "3B8F8001804F0CA000000306 03 00{name} 00000000 00"
            )));
            let options = Options {
                clues: Clues::of(&atr),
                ..Options::default()
            };
            let (mut reader, layout) = (Plain(refusal), Layout::of_atr(&atr).unwrap());
            let mut memory =
                Memory::open(Interpreter::new(&mut reader, &SPRINGCARD), layout, options).unwrap();
            assert_eq!((memory.blocks(), memory.doubt().is_some()), (pages, true));
            assert_fails(
                Tag::Storage(&mut memory).format(Force::Yes),
                "not known for sure",
            );
        }
    }
}
