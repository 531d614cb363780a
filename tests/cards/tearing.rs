//! A tag that leaves after each APDU of an NDEF write in turn.

use anyhow::{Result, ensure};
use ccid_bridge::card::atr::Atr;
use ccid_bridge::card::dialect::SPRINGCARD;
use ccid_bridge::card::layout::Layout;
use ccid_bridge::card::ndef::{Record, Tag};
use ccid_bridge::card::{Channel, Force, Interpreter, Memory, Options};
use ccid_bridge::proto::Framing;
use ccid_bridge::sim::card::{Answer, Card, Kind};
use ccid_bridge::sim::{Firmware, Model, Profile};

struct Field {
    firmware: Firmware,
    card: Box<dyn Card>,
    /// How many more writes reach the tag.
    writes_left: usize,
}

impl Channel for Field {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        // The last two, and 90 CA, are a DESFire's: an application, a file, and data.
        if [0xD6, 0xF4, 0xCD, 0x3D].contains(&apdu[1]) || apdu.starts_with(&[0x90, 0xCA]) {
            ensure!(self.writes_left > 0, "the tag has left");
            self.writes_left -= 1;
        }
        match self.firmware.transmit(self.card.as_mut(), &[], apdu).0 {
            Answer::Now(answer) => Ok(answer),
            other => panic!("{other:?}"),
        }
    }

    fn reset(&mut self) -> Result<()> {
        self.card.power_on();
        Ok(())
    }
}

impl Field {
    fn new(kind: Kind) -> Self {
        let identity = Profile::of(Model::K663, Framing::Binary).identity;
        Self {
            firmware: Firmware::new(identity, Framing::Binary),
            card: kind.make(vec![4, 1, 2, 3]),
            writes_left: 0,
        }
    }

    fn tap<T>(&mut self, writes: usize, work: impl FnOnce(Tag) -> Result<T>) -> Result<T> {
        self.writes_left = writes;
        let layout = Layout::of_atr(&Atr::parse(&self.card.power_on().unwrap()));
        let mut card = Interpreter::new(self, &SPRINGCARD);
        match layout {
            Some(layout) => work(Tag::Storage(&mut Memory::open(
                card,
                layout,
                Options::default(),
            )?)),
            None => work(Tag::SmartCard(&mut card)),
        }
    }
}

fn message(letter: &str, len: usize) -> Vec<u8> {
    Record::encode_all(&[Record::text("en", &letter.repeat(len)).unwrap()])
}

#[test]
fn a_write_that_is_cut_short_leaves_the_old_message_or_none() {
    // An Ultralight C's lock control TLV puts the length into the last bytes of a page.
    for (kind, lens) in [
        (Kind::Ntag215, [1, 30, 260]),
        (Kind::UltralightC, [1, 30, 100]),
        (Kind::Classic1k, [1, 30, 260]),
        (Kind::Type4, [1, 30, 260]),
        (Kind::Iso15693, [1, 30, 90]),
    ] {
        for (old, new) in lens
            .into_iter()
            .flat_map(|old| lens.map(|new| (message("o", old), message("n", new))))
        {
            let mut field = Field::new(kind);
            field.tap(usize::MAX, |tag| tag.format(Force::Yes)).unwrap();
            for writes in 0.. {
                field
                    .tap(usize::MAX, |tag| tag.write(&old, Force::No))
                    .unwrap();
                let is_done = field.tap(writes, |tag| tag.write(&new, Force::No)).is_ok();
                let found = field.tap(0, |tag| tag.read()).unwrap();
                if is_done {
                    assert!(writes > 0 && found == new);
                    break;
                }
                assert!(
                    found == old || found.is_empty(),
                    "{kind:?} after {writes} writes: {found:02X?}"
                );
            }
        }
    }
}

#[test]
fn a_format_that_is_cut_short_can_be_made_again() {
    for kind in [
        Kind::UltralightC,
        Kind::ClassicMini,
        Kind::Classic2k,
        Kind::Desfire,
        Kind::Iso15693,
    ] {
        for writes in 0.. {
            let mut field = Field::new(kind);
            let is_done = field.tap(writes, |tag| tag.format(Force::Yes)).is_ok();
            field.tap(usize::MAX, |tag| tag.format(Force::Yes)).unwrap();
            field
                .tap(usize::MAX, |tag| tag.write(&message("n", 20), Force::No))
                .unwrap();
            assert_eq!(field.tap(0, |tag| tag.read()).unwrap(), message("n", 20));
            if is_done {
                break;
            }
        }
    }
}
