//! The few native commands of a DESFire that need no key, wrapped in APDUs.

use anyhow::{Result, bail};

use super::interpreter::{Interpreter, with_length};

const DONE: u16 = 0x9100;
const MORE: u16 = 0x91AF;
/// More than any answer here takes.
const MAX_FRAMES: usize = 32;

impl Interpreter<'_> {
    /// With all its frames. `Err` inside is the status word of a refusal.
    pub(super) fn try_desfire(&mut self, command: u8, data: &[u8]) -> Result<Result<Vec<u8>, u16>> {
        let body = if data.is_empty() {
            Vec::new()
        } else {
            with_length(data)?
        };
        let (mut apdu, mut answer) = (
            [&[0x90, command, 0, 0], &body[..], &[0]].concat(),
            Vec::new(),
        );
        for _ in 0..MAX_FRAMES {
            let (frame, status) = self.exchange(&apdu)?;
            answer.extend(frame);
            match status.0 {
                DONE => return Ok(Ok(answer)),
                MORE => apdu = vec![0x90, 0xAF, 0, 0, 0],
                other => return Ok(Err(other)),
            }
        }
        Ok(Err(MORE))
    }

    pub(super) fn desfire(&mut self, command: u8, data: &[u8]) -> Result<Vec<u8>> {
        match self.try_desfire(command, data)? {
            Ok(answer) => Ok(answer),
            Err(status) => {
                bail!("the card refuses DESFire command {command:02X} with {status:04X}")
            }
        }
    }

    /// Applications are listed and made only there, and an earlier command may have left one selected.
    pub(super) fn select_card_level(&mut self) -> Result<()> {
        self.desfire(0x5A, &[0; 3]).map(drop)
    }

    /// Of a file in the selected application. They begin with its type and its options.
    pub(super) fn file_settings(&mut self, number: u8) -> Result<Option<Vec<u8>>> {
        Ok(self.try_desfire(0xF5, &[number])?.ok())
    }

    /// `None` if the card lists them only for its master key.
    pub(super) fn desfire_applications(&mut self) -> Result<Option<Vec<u32>>> {
        let aids = |list: Vec<u8>| {
            Vec::from_iter(
                list.as_chunks()
                    .0
                    .iter()
                    .map(|&[a, b, c]| u32::from_le_bytes([a, b, c, 0])),
            )
        };
        self.select_card_level()?;
        Ok(self.try_desfire(0x6A, &[])?.ok().map(aids))
    }
}

/// The answer to GetVersion, which newer MIFARE Plus and NTAG DNA chips give too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    kind: u8,
    pub hardware: [u8; 2],
    pub software: [u8; 2],
    /// The least that it has, in bytes.
    pub storage: u64,
}

impl Version {
    pub(super) fn ask(card: &mut Interpreter) -> Result<Option<Self>> {
        let answer = card.try_desfire(0x60, &[])?.unwrap_or_default();
        let [0x04, kind, _, major, minor, size, _, _, _, _, high, low, ..] = answer[..] else {
            return Ok(None);
        };
        let storage = 1_u64.checked_shl((size >> 1).into()).unwrap_or(0);
        Ok(Some(Self {
            kind,
            hardware: [major, minor],
            software: [high, low],
            storage,
        }))
    }

    /// As Proxmark3 names them.
    pub fn product(&self) -> &'static str {
        match (self.kind, self.hardware[0]) {
            (0x01, 0x01) => "MIFARE DESFire EV1",
            (0x01, 0x12 | 0x22) | (0x81, 0x42) => "MIFARE DESFire EV2",
            (0x01, 0x33) | (0x81, 0x43) => "MIFARE DESFire EV3",
            (0x01, 0xA0) => "MIFARE DUOX",
            (0x01 | 0x81 | 0x91, _) => "MIFARE DESFire",
            (0x08, _) => "MIFARE DESFire Light",
            (0x02, 0x11) => "MIFARE Plus EV1",
            (0x02, 0x22) => "MIFARE Plus EV2",
            (0x02, _) => "MIFARE Plus",
            (0x04, 0x30) => "NTAG 424 DNA",
            (0x04, _) => "NTAG DNA",
            _ => "NXP smart card",
        }
    }

    pub(super) fn has_applications(&self) -> bool {
        self.kind & 0x0F == 0x01
    }

    pub(super) fn has_iso_files(&self) -> bool {
        self.has_applications() && self.software[0] >= 1
    }
}
