//! A smart card that answers each APDU with what follows its header.

use super::interface::{Answer, Card};
use crate::proto::EXTENDED_DATA_MAX;

#[derive(Debug)]
pub struct EchoCard {
    pub uid: Vec<u8>,
    /// None if it is mute.
    pub atr: Option<Vec<u8>>,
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
