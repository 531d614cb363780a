//! The cards that the simulator can hold.

pub mod vpcd;

use std::sync::mpsc;

use crate::proto::EXTENDED_DATA_MAX;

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
}

impl Kind {
    pub fn make(self, uid: Vec<u8>) -> Box<dyn Card> {
        let atr = match self {
            Self::Echo => Some(contactless_atr(b"ccid-bridge")),
            Self::EchoT0 => Some(vec![0x3B, 0x02, 0x14, 0x50]),
            Self::Mute => None,
            Self::LongAtr => Some(vec![0x3B; 40]),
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
    atr.push(atr[1..].iter().fold(0, |sum, byte| sum ^ byte));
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
