//! Smart cards that do little more than say what they are.

use super::classic::Classic;
use super::interface::{Answer, Card, contactless_atr};
use super::memory::Memory;
use super::reply::with_status;

#[derive(Debug)]
pub struct SmartCard {
    uid: Vec<u8>,
    historical: &'static [u8],
    sak: u8,
    application: Option<&'static [u8]>,
    /// It answers as this while T=CL is suspended.
    classic: Option<Memory>,
    is_suspended: bool,
}

impl SmartCard {
    fn new(uid: Vec<u8>, historical: &'static [u8]) -> Self {
        Self {
            uid,
            historical,
            sak: 0x20,
            application: None,
            classic: None,
            is_suspended: false,
        }
    }

    pub fn plus(uid: Vec<u8>) -> Self {
        Self::new(uid, &[0xC1, 0x05, 0x2F, 0x2F, 0x01, 0xBC, 0xD6])
    }

    pub fn calypso(uid: Vec<u8>) -> Self {
        Self {
            application: Some(b"1TIC.ICA"),
            ..Self::new(uid, b"ticket")
        }
    }

    pub fn with_classic(uid: Vec<u8>) -> Self {
        let classic = Some(Memory::Classic(Classic::new(&Classic::blank(1024, &uid))));
        Self {
            sak: 0x28,
            classic,
            ..Self::new(uid, b"dual")
        }
    }
}

impl Card for SmartCard {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        self.suspend_tcl(false);
        Some(contactless_atr(self.historical))
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        Answer::Now(with_status(match (apdu, self.application) {
            _ if self.is_suspended => Err(0x6800),
            ([0x00, 0xA4, 0x04, 0x00, 8, rest @ ..], Some(name)) if rest.starts_with(name) => {
                Ok([&[0x6F, 10, 0x84, 8], name].concat())
            }
            ([0x00, 0xA4, ..], _) => Err(0x6A82),
            _ => Err(0x6D00),
        }))
    }

    fn memory(&mut self) -> Option<&mut Memory> {
        self.classic.as_mut().filter(|_| self.is_suspended)
    }

    fn type_a(&self) -> Option<[u8; 3]> {
        Some([
            if self.uid.len() == 7 { 0x44 } else { 0x04 },
            0x00,
            self.sak,
        ])
    }

    fn suspend_tcl(&mut self, suspend: bool) -> bool {
        self.classic.iter_mut().for_each(Memory::close);
        self.is_suspended = suspend;
        true
    }
}
