//! The escapes that only a SpringCore coupler has, and the three registers that it acts on.
//!
//! Whether it still takes a K663's escapes is not known. This one takes none, so
//! that a test notices when one is sent. Its failure codes are the K663's: a guess.

use super::panel::{Panel, UNKNOWN_FUNCTION, WRONG_PARAMETER};
use crate::Quirk;
use crate::proto::Framing;

const PROFILE: u16 = 0x02C0;
const DRIVER_SUPPORT: u16 = 0x02BC;
const CLASS: u16 = 0x02BF;
const CCID: u8 = 0x02;
const TCP_SERVER: u8 = 0x20;

/// What happens once the reply has gone.
#[derive(Clone, Copy, Debug)]
pub enum Sequel {
    Baud(u32),
    Restart,
}

/// Registers apply from the next start, so these are as they were then.
#[derive(Debug)]
pub struct SpringCore {
    has_network: bool,
    profile: u8,
    driver_support: u8,
    /// That of the APDUs that it answers itself, if it has been moved.
    pub class: Option<u8>,
}

impl SpringCore {
    /// One that has been switched to CCID.
    pub fn commissioned(panel: &mut Panel, framing: Framing) -> Self {
        let has_network = framing == Framing::Tcp;
        let profile = if has_network { CCID | TCP_SERVER } else { CCID };
        panel.registers.insert(PROFILE, vec![profile]);
        Self {
            has_network,
            profile,
            driver_support: 0,
            class: None,
        }
    }

    pub fn restart(&mut self, panel: &mut Panel, slots: u8) {
        let byte = |address| panel.registers.get(&address).map_or(0, |bytes| bytes[0]);
        (self.profile, self.driver_support) = (byte(PROFILE), byte(DRIVER_SUPPORT));
        self.class = Some(byte(CLASS)).filter(|class| *class != 0);
        // A guess: every slot but the first counts as a contact slot.
        let is_manual = |slot: &u8| self.driver_support & if *slot == 0 { 0x10 } else { 0x40 } != 0;
        panel.stopped_slots.extend((0..slots).filter(is_manual));
    }

    pub fn speaks_ccid(&self, framing: Framing) -> bool {
        self.profile & 0x07 == CCID
            && (framing != Framing::Tcp || self.profile & 0x60 == TCP_SERVER)
    }

    pub fn calls_for(&self, quirk: Quirk) -> bool {
        match quirk {
            Quirk::NoNotifications => self.driver_support & 0x02 != 0,
            Quirk::SlowExtensions => self.driver_support & 0x0C == 0x08,
            Quirk::NoExtensions => self.driver_support & 0x0C == 0x0C,
            _ => false,
        }
    }

    /// The vendor does not document the form of these.
    pub fn information(&self, item: u8) -> Option<Vec<u8>> {
        Some(match item {
            0x06 => b"0-simulated".into(),
            0x07 => b"SpringCore".into(),
            0x0A if self.has_network => b"0200C0FFEE01".into(),
            0xBF => vec![0x00],
            _ => return None,
        })
    }

    /// An error is the status byte.
    pub fn escape(
        &self,
        panel: &mut Panel,
        command: &[u8],
        sequel: &mut Option<Sequel>,
    ) -> Result<Vec<u8>, u8> {
        match *command {
            [0x00, 0x11, a, b, c, d] => match u32::from_be_bytes([a, b, c, d]) {
                baud @ (38_400 | 115_200 | 230_400 | 460_800 | 921_600) => {
                    *sequel = Some(Sequel::Baud(baud))
                }
                _ => return Err(WRONG_PARAMETER),
            },
            [0x58, 0x81, high, low] => {
                let stored = panel.registers.get(&u16::from_be_bytes([high, low]));
                return Ok(stored.cloned().unwrap_or_default());
            }
            [0x58, 0x82, high, low, ref data @ ..] => {
                panel.write_register(u16::from_be_bytes([high, low]), data);
            }
            [0x58, 0x8E] | [0x58, 0x8E, 0xDE, 0xAD] => *sequel = Some(Sequel::Restart),
            [0x58, 0x90, sequence] => panel.sequence = Some(sequence),
            [0x58, 0x91, ref data @ ..] if matches!(data.len(), 1 | 3 | 5) => {
                panel.colour = data.into();
            }
            [0x58, 0x92, a, b, c, d] => {
                // Each of the vendor's patterns has a rate of 2 or more in its low half.
                // That any other leaves the LED dark is a guess.
                let is_known = |mode: u8| mode == 0x01 || mode & 0x0F >= 2;
                let shown = |mode| if is_known(mode) { mode } else { 0x00 };
                panel.leds = [a, b, c, d].map(shown).into();
            }
            [0x58, 0x93, high, low] => panel.beep_ms = Some(u16::from_be_bytes([high, low])),
            [0x58, 0x9B, 0x01] => (panel.leds, panel.colour, panel.beep_ms) = Default::default(),
            _ => return Err(UNKNOWN_FUNCTION),
        }
        Ok(Vec::new())
    }
}
