//! The kinds of card by name, and making one: new, or from a dump.

use super::desfire::Desfire;
use super::echo::EchoCard;
use super::interface::{Card, contactless_atr, storage_atr};
use super::smart::SmartCard;
use super::storage::Chip;
use super::twn4::{Contact, Legic};
use ccid_bridge_cards::dump::{Dump, Family};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// A contactless smart card that answers each APDU with what follows its header
    #[default]
    Echo,
    /// The same as a contact card that speaks only T=0
    EchoT0,
    /// A contact card that speaks only T=14
    T14,
    /// A card that never answers a power-on
    Mute,
    /// A card whose ATR is longer than any may be
    LongAtr,
    /// MIFARE Mini, with the factory's keys
    ClassicMini,
    /// MIFARE Classic 1K, with the factory's keys
    #[value(name = "classic-1k")]
    Classic1k,
    /// MIFARE Plus 2K at level 1, with the factory's keys
    #[value(name = "classic-2k")]
    Classic2k,
    /// MIFARE Classic 4K, with the factory's keys
    #[value(name = "classic-4k")]
    Classic4k,
    /// A Type 2 tag of 16 pages
    Ultralight,
    /// A Type 2 tag of 45 pages
    Ntag213,
    /// A Type 2 tag of 135 pages
    Ntag215,
    /// A Type 2 tag of 231 pages
    Ntag216,
    /// An ICODE SLI, with 28 blocks of 4 bytes
    Iso15693,
    /// An Ultralight EV1 of 20 pages
    UltralightEv1,
    /// An Ultralight C, with the factory's key
    UltralightC,
    /// The first sector of an NTAG I2C plus 2K
    NtagI2c,
    /// A Type 2 tag of any size; the size of a known tag makes it that tag
    Type2,
    /// A DESFire EV1 as it leaves the factory
    Desfire,
    /// The same with an empty NDEF application
    Type4,
    /// A MIFARE Plus X at level 3, which only says what it is
    Plus,
    /// A Calypso card, likewise
    Calypso,
    /// A smart card that also emulates a MIFARE Classic 1K
    Dual,
    /// An SLE 4442 in a TWN4, with the PIN FFFFFF
    Sle4442,
    /// An I2C memory card in a TWN4
    I2c,
    /// A LEGIC tag on a TWN4, with segments 1 and 3
    Legic,
    /// An EM4102 on a TWN4
    Em4102,
    // These are mere blocks, with none of the real card's locks.
    Type1,
    Felica,
    #[value(name = "iso15693-long")]
    Iso15693Long,
    MyD,
    Lri64,
    Icode1,
    Em4134,
    Sr176,
    Sri,
    Cts256b,
    Cts512b,
    Picopass,
    Cryptorf,
}

/// Each storage card's chip, its size in bytes when new, and its greatest size if it has several.
const STORAGE: [(Kind, Chip, usize, Option<usize>); 26] = [
    (Kind::ClassicMini, Chip::Classic, 320, None),
    (Kind::Classic1k, Chip::Classic, 1024, None),
    (Kind::Classic2k, Chip::Classic, 2048, None),
    (Kind::Classic4k, Chip::Classic, 4096, None),
    (Kind::Ultralight, Chip::Type2, 64, None),
    (Kind::UltralightEv1, Chip::Type2, 80, None),
    (Kind::UltralightC, Chip::Type2, 176, None),
    (Kind::Ntag213, Chip::Type2, 180, None),
    (Kind::Ntag215, Chip::Type2, 540, None),
    (Kind::Ntag216, Chip::Type2, 924, None),
    (Kind::NtagI2c, Chip::Type2, 936, None),
    (Kind::Iso15693, Chip::Iso15693(4), 112, Some(8192)),
    (Kind::Type2, Chip::Type2, 168, Some(2048)),
    (Kind::Type1, Chip::Plain(1, 0x02, 0x0030), 120, None),
    (Kind::Felica, Chip::Plain(16, 0x11, 0x003B), 240, Some(4096)),
    (
        Kind::Iso15693Long,
        Chip::Plain(4, 0x0B, 0xFFD3),
        2048,
        Some(8192),
    ),
    (Kind::MyD, Chip::Plain(4, 0x0B, 0x000E), 992, Some(1024)),
    (Kind::Lri64, Chip::Plain(1, 0x0B, 0x0021), 15, Some(16)),
    (Kind::Icode1, Chip::Plain(4, 0x0B, 0x0016), 64, None),
    (Kind::Em4134, Chip::Plain(4, 0x0B, 0xFFD6), 64, None),
    (Kind::Sr176, Chip::Plain(2, 0x06, 0x0006), 32, None),
    (Kind::Sri, Chip::Plain(4, 0x06, 0x0007), 64, Some(512)),
    (Kind::Cts256b, Chip::Plain(2, 0x06, 0xFFB1), 32, None),
    (Kind::Cts512b, Chip::Plain(2, 0x06, 0xFFB2), 64, None),
    (
        Kind::Picopass,
        Chip::Plain(8, 0x06, 0xFFB7),
        256,
        Some(2048),
    ),
    (Kind::Cryptorf, Chip::Plain(1, 0x07, 0x000A), 128, Some(512)),
];
/// A dump's size alone stands only for a card up to here.
const BY_SIZE: usize = 12;
/// The other sizes of NXP's Type 2 tags: EV1, NTAG203, Ultralight AES, Ultralight C with its key, NTAG I2C.
const TYPE_2_SIZES: [usize; 5] = [164, 168, 184, 192, 908];
const SLE_LEN: usize = 256;

/// The chip for a dump of this kind, or with no kind the one that it is likely from.
fn chip_for(kind: Option<Kind>, dump: &Dump) -> Result<Chip, String> {
    let len = dump.len();
    let kind = kind.or(match dump.family {
        Some(Family::Iso15693(_)) => Some(Kind::Iso15693),
        Some(Family::Type2) => Some(Kind::Type2),
        None if TYPE_2_SIZES.contains(&len) => Some(Kind::Type2),
        _ => None,
    });
    let rows = if kind.is_some() {
        &STORAGE[..]
    } else {
        &STORAGE[..BY_SIZE]
    };
    let fitting = |&(row, chip, size, most): &(Kind, Chip, usize, Option<usize>)| {
        let (chip, block_len, least) = match (chip, dump.family) {
            (Chip::Classic, None | Some(Family::Classic)) => (chip, 16, 0),
            (Chip::Type2, None | Some(Family::Type2)) => (chip, 4, 16),
            (Chip::Iso15693(_), Some(Family::Iso15693(block_len))) => {
                (Chip::Iso15693(block_len), block_len, 0)
            }
            // A raw dump does not give its block length, but there are at most 256 blocks.
            (Chip::Iso15693(_), None) => {
                let block_len = len.div_ceil(256).next_power_of_two().max(4);
                (Chip::Iso15693(block_len), block_len, 0)
            }
            (Chip::Plain(block_len, ..), None) => (chip, block_len, 0),
            _ => return None,
        };
        let fits = match most.filter(|_| kind.is_some()) {
            Some(most) => len.is_multiple_of(block_len) && (least..=most).contains(&len),
            None => len == size || (row, len) == (Kind::UltralightC, size + 16),
        };
        (fits && kind.is_none_or(|kind| kind == row)).then_some(chip)
    };
    rows.iter().find_map(fitting).ok_or_else(|| match kind {
        Some(_) => format!(
            "a card of that kind cannot hold an image of {len} bytes{}",
            dump.family
                .map(|it| format!(" from a {}", it.name()))
                .unwrap_or_default()
        ),
        None => {
            format!("no card has {len} bytes for certain; name its kind, such as type2 or iso15693")
        }
    })
}

/// A card with this memory. With no `uid` the dump gives it, or else `spare_uid` does.
pub fn from_dump(
    kind: Option<Kind>,
    file: &[u8],
    uid: Option<Vec<u8>>,
    spare_uid: Vec<u8>,
) -> Result<Box<dyn Card>, String> {
    let mut dump = Dump::parse(file).map_err(|error| format!("{error:#}"))?;
    match (kind, dump.len()) {
        (Some(Kind::Sle4442), SLE_LEN) | (Some(Kind::I2c), _) => {
            return Ok(Box::new(Contact::new(
                &dump.filled(),
                kind == Some(Kind::Sle4442),
            )));
        }
        (None, _) if dump.is_padded_1k() => {
            return Err("this looks like a 1K image padded to 4096 bytes; name its kind, classic-1k or classic-4k".into());
        }
        (Some(Kind::Classic1k), _) if dump.is_padded_1k() => dump.bytes.truncate(1024),
        _ => {}
    }
    let (chip, image) = (chip_for(kind, &dump)?, dump.filled());
    let uid = uid.map(|uid| check_uid(chip.uid_lens(), uid)).transpose()?;
    let own = dump.uid.filter(|uid| chip.uid_lens().contains(&uid.len()));
    let uid = uid.or(own).or_else(|| chip.uid_in(&image));
    Ok(chip.with_image(&image, uid.unwrap_or_else(|| chip.fit_uid(spare_uid))))
}

fn check_uid(lens: &[usize], uid: Vec<u8>) -> Result<Vec<u8>, String> {
    let words: Vec<_> = lens.iter().map(usize::to_string).collect();
    match lens.is_empty() || lens.contains(&uid.len()) {
        true => Ok(uid),
        false => Err(format!("that card's UID has {} bytes", words.join(" or "))),
    }
}

impl Kind {
    fn storage(self) -> Option<(Chip, usize)> {
        let row = STORAGE.into_iter().find(|row| row.0 == self);
        row.map(|(_, chip, len, _)| (chip, len))
    }

    /// The chip whose UIDs it has.
    fn uid_chip(self) -> Option<Chip> {
        match self {
            Self::Desfire | Self::Type4 => Some(Chip::Type2),
            Self::Dual | Self::Plus => Some(Chip::Classic),
            _ => self.storage().map(|(chip, _)| chip),
        }
    }

    /// For a UID that the user has chosen.
    pub fn check_uid(self, uid: Vec<u8>) -> Result<Vec<u8>, String> {
        check_uid(self.uid_chip().map_or(&[], Chip::uid_lens), uid)
    }

    pub fn make(self, uid: Vec<u8>) -> Box<dyn Card> {
        let uid = self
            .uid_chip()
            .into_iter()
            .fold(uid, |uid, chip| chip.fit_uid(uid));
        if let Some((chip, len)) = self.storage() {
            return chip.blank(len, uid);
        }
        let atr = match self {
            Self::Desfire => return Box::new(Desfire::blank(uid)),
            Self::Type4 => return Box::new(Desfire::formatted(uid)),
            Self::Plus => return Box::new(SmartCard::plus(uid)),
            Self::Calypso => return Box::new(SmartCard::calypso(uid)),
            Self::Dual => return Box::new(SmartCard::with_classic(uid)),
            Self::Legic => return Box::new(Legic::new(uid)),
            Self::I2c => return Box::new(Contact::new(&[0xFF; 2048], false)),
            Self::Sle4442 => {
                let image = [&[0xA2, 0x13, 0x10, 0x91][..], &[0xFF; SLE_LEN - 4]].concat();
                return Box::new(Contact::new(&image, true));
            }
            Self::Em4102 => Some(storage_atr(0x40, 0)),
            Self::EchoT0 => Some(vec![0x3B, 0x02, 0x14, 0x50]),
            Self::T14 => Some(vec![0x3B, 0x80, 0x0E, 0x8E]),
            Self::Mute => None,
            Self::LongAtr => Some(vec![0x3B; 40]),
            _ => Some(contactless_atr(b"ccid-bridge")),
        };
        Box::new(EchoCard { uid, atr })
    }
}
