//! The cards that the simulator can hold.

mod classic;
mod memory;
mod reply;

use std::sync::mpsc;

use crate::proto::{EXTENDED_DATA_MAX, xor};
pub use classic::Classic;
use memory::Chip;
pub use memory::Memory;
pub use reply::{Reply, WRONG_LENGTH};

/// What a card makes of an APDU.
#[derive(Debug)]
pub enum Answer {
    Now(Vec<u8>),
    /// From a card that lives in another process. Dropping the sender is `Mute`.
    Later(mpsc::Receiver<Vec<u8>>),
    Mute,
}

pub trait Card: Send + std::fmt::Debug {
    fn uid(&self) -> &[u8];

    /// Starts the card afresh and returns its ATR, or `None` if it is mute.
    fn power_on(&mut self) -> Option<Vec<u8>>;

    fn power_off(&mut self) {}

    /// An APDU that the coupler's own interpreter does not take.
    fn transmit(&mut self, apdu: &[u8]) -> Answer;

    /// For the coupler's interpreter, if this is a storage card.
    fn memory(&mut self) -> Option<&mut Memory> {
        None
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// A contactless smart card that answers each APDU with what follows its header
    #[default]
    Echo,
    /// The same as a contact card that speaks only T=0
    EchoT0,
    /// A card that never answers a power-on
    Mute,
    /// A card whose ATR is longer than any may be
    LongAtr,
    /// MIFARE Mini, with the factory's keys
    ClassicMini,
    /// MIFARE Classic 1K, with the factory's keys
    #[value(name = "classic-1k")]
    Classic1k,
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
}

/// Each storage card's chip and size in bytes.
const STORAGE: [(Kind, Chip, usize); 8] = [
    (Kind::ClassicMini, Chip::Classic, 320),
    (Kind::Classic1k, Chip::Classic, 1024),
    (Kind::Classic4k, Chip::Classic, 4096),
    (Kind::Ultralight, Chip::Type2, 64),
    (Kind::Ntag213, Chip::Type2, 180),
    (Kind::Ntag215, Chip::Type2, 540),
    (Kind::Ntag216, Chip::Type2, 924),
    (Kind::Iso15693, Chip::Iso15693, 112),
];

/// A storage card with this memory. With no `kind` the size decides, and with
/// no `uid` the image does, or else `spare_uid`.
pub fn from_image(
    kind: Option<Kind>,
    image: &[u8],
    uid: Option<Vec<u8>>,
    spare_uid: Vec<u8>,
) -> Result<Box<dyn Card>, String> {
    let len = image.len();
    let (kind, chip, _) = (STORAGE.into_iter())
        .filter(|row| kind.is_none_or(|kind| kind == row.0))
        .find(|&(_, chip, size)| match (kind, chip) {
            (Some(_), Chip::Iso15693) => len.is_multiple_of(4) && (4..=1024).contains(&len),
            _ => len == size,
        })
        .ok_or_else(|| match kind {
            Some(_) => format!("a card of that kind cannot hold an image of {len} bytes"),
            None => format!("no card has {len} bytes; for ISO 15693, name that kind"),
        })?;
    let uid = uid.map(|uid| kind.check_uid(uid)).transpose()?;
    let uid = uid.or_else(|| chip.uid_in(image));
    Ok(chip.with_image(image, uid.unwrap_or_else(|| chip.fit_uid(spare_uid))))
}

impl Kind {
    fn storage(self) -> Option<(Chip, usize)> {
        let row = STORAGE.into_iter().find(|row| row.0 == self);
        row.map(|(_, chip, len)| (chip, len))
    }

    /// For a UID that the user has chosen.
    pub fn check_uid(self, uid: Vec<u8>) -> Result<Vec<u8>, String> {
        match self.storage().map(|(chip, _)| chip.uid_lens()) {
            Some(lens) if !lens.contains(&uid.len()) => {
                let lens: Vec<_> = lens.iter().map(usize::to_string).collect();
                Err(format!("that card's UID has {} bytes", lens.join(" or ")))
            }
            _ => Ok(uid),
        }
    }

    pub fn make(self, uid: Vec<u8>) -> Box<dyn Card> {
        if let Some((chip, len)) = self.storage() {
            return chip.blank(len, chip.fit_uid(uid));
        }
        let atr = match self {
            Self::EchoT0 => Some(vec![0x3B, 0x02, 0x14, 0x50]),
            Self::Mute => None,
            Self::LongAtr => Some(vec![0x3B; 40]),
            _ => Some(contactless_atr(b"ccid-bridge")),
        };
        Box::new(EchoCard { uid, atr })
    }
}

/// The ATR that PC/SC part 3 makes up for a contactless card.
pub fn contactless_atr(historical: &[u8]) -> Vec<u8> {
    let count = u8::try_from(historical.len()).unwrap_or(u8::MAX).min(15);
    let mut atr = [
        &[0x3B, 0x80 | count, 0x80, 0x01],
        &historical[..count.into()],
    ]
    .concat();
    atr.push(xor(&atr[1..]));
    atr
}

#[derive(Debug)]
struct EchoCard {
    uid: Vec<u8>,
    atr: Option<Vec<u8>>,
}

impl Card for EchoCard {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        self.atr.clone()
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        Answer::Now(match apdu.get(4..) {
            Some(body) if apdu.len() <= EXTENDED_DATA_MAX => [body, &[0x90, 0x00]].concat(),
            _ => vec![0x67, 0x00],
        })
    }
}
