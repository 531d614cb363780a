//! A DESFire EV1 with no keys, as far as NDEF and `card info` need one.

use std::collections::BTreeMap;

use super::interface::{Answer, Card, contactless_atr};
use super::reply::{Reply, overlay, with_status};

const CAPACITY: usize = 4096;
const NDEF_NAME: [u8; 7] = [0xD2, 0x76, 0x00, 0x00, 0x85, 0x01, 0x01];
/// The card level has a name too, which is also that of NDEF's first version.
const CARD_NAME: [u8; 7] = [0xD2, 0x76, 0x00, 0x00, 0x85, 0x01, 0x00];
/// In a file's options: reads show the UID in it, as on an EV3 or an NTAG 424 DNA.
const MIRRORS: u8 = 0x40;
/// The most that one ISO command reads or writes, as its capability container says.
const MAX_READ: usize = 0x3B;
const MAX_WRITE: usize = 0x34;

#[derive(Debug, Default)]
struct Application {
    /// Its ISO identifier and name, if it has them.
    id: Vec<u8>,
    name: Vec<u8>,
    /// By number: the ISO identifier and the data.
    files: BTreeMap<u8, (u16, Vec<u8>)>,
    /// The file that shows the UID, and where.
    mirror: Option<(u8, usize)>,
}

#[derive(Debug, Default)]
pub struct Desfire {
    uid: Vec<u8>,
    applications: BTreeMap<[u8; 3], Application>,
    selected: [u8; 3],
    file: Option<u8>,
    /// The rest of an answer, with its last frame first.
    frames: Vec<Vec<u8>>,
}

fn number(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .rev()
        .fold(0, |number, byte| number << 8 | usize::from(*byte))
}

impl Desfire {
    pub fn blank(uid: Vec<u8>) -> Self {
        Self {
            uid,
            ..Self::default()
        }
    }

    /// With an empty NDEF file of 2,048 bytes.
    pub fn formatted(uid: Vec<u8>) -> Self {
        let container = vec![0, 15, 0x20, 0, 0x3B, 0, 0x34, 4, 6, 0xE1, 4, 8, 0, 0, 0];
        let files = [(1, (0xE103, container)), (2, (0xE104, vec![0; 2048]))].into();
        let applications = [(
            [1, 0, 0],
            Application {
                id: vec![0x10, 0xE1],
                name: NDEF_NAME.into(),
                files,
                mirror: None,
            },
        )]
        .into();
        Self {
            applications,
            ..Self::blank(uid)
        }
    }

    fn free(&self) -> usize {
        let files = self.applications.values().flat_map(|it| it.files.values());
        let used: usize = files.map(|(_, data)| data.len().next_multiple_of(32)).sum();
        CAPACITY.saturating_sub(used + 96 * self.applications.len())
    }

    /// An error is the second byte of the status word.
    fn native(&mut self, command: u8, data: &[u8]) -> Result<Vec<u8>, u8> {
        let (mut frames, free) = (std::mem::take(&mut self.frames), self.free());
        let application = self.applications.get_mut(&self.selected);
        match (command, data, application) {
            (0x60, [], _) => {
                self.frames = vec![
                    [&self.uid[..], &[0; 5], &[0x01, 0x26]].concat(),
                    vec![4, 1, 1, 1, 4, 0x18, 5],
                ];
                return Ok(vec![4, 1, 1, 1, 0, 0x18, 5]);
            }
            (0xAF, [], _) if let Some(frame) = frames.pop() => {
                self.frames = frames;
                return Ok(frame);
            }
            (0x6A, [], None) => return Ok(self.applications.keys().flatten().copied().collect()),
            (0x6A | 0xCA, _, Some(_)) => return Err(0x9D),
            (0x6E, [], _) => return Ok(free.to_le_bytes()[..3].into()),
            (0x6F, [], Some(application)) => {
                return Ok(application.files.keys().copied().collect());
            }
            (0xF5, [file], Some(application)) => {
                let (_, data) = application.files.get(file).ok_or(0xF0)?;
                let mirrors = application.mirror.is_some_and(|(it, _)| it == *file);
                let options = if mirrors { MIRRORS } else { 0 };
                return Ok([&[0, options, 0xE0, 0xEE], &data.len().to_le_bytes()[..3]].concat());
            }
            (0x5F, &[file, MIRRORS, _, _, 0x81, _, _, a, b, c], Some(application)) => {
                application.mirror = Some((file, number(&[a, b, c])));
            }
            (0xBD, &[file, 0, 0, 0, 0, 0, 0], Some(application)) => {
                return Ok(application.files.get(&file).ok_or(0xF0)?.1.clone());
            }
            (0xCD, [file, ..], Some(application)) if application.files.contains_key(file) => {
                return Err(0xDE);
            }
            (0x5A, &[a, b, c], _) => {
                let is_known = [a, b, c] == [0; 3] || self.applications.contains_key(&[a, b, c]);
                (self.selected, self.file) = is_known.then_some(([a, b, c], None)).ok_or(0xA0)?;
            }
            (0xCA, &[a, b, c, _, _, ref rest @ ..], None) => {
                let (id, name) = rest.split_at_checked(2).unwrap_or_default();
                let clashes = |it: &Application| {
                    (!id.is_empty() && it.id == id) || (!name.is_empty() && it.name == name)
                };
                if self.applications.contains_key(&[a, b, c])
                    || self.applications.values().any(clashes)
                {
                    return Err(0xDE);
                }
                self.applications.insert(
                    [a, b, c],
                    Application {
                        id: id.into(),
                        name: name.into(),
                        ..Application::default()
                    },
                );
            }
            (0xCD, &[file, low, high, _, _, _, a, b, c], Some(application)) => {
                let len = Some(number(&[a, b, c]))
                    .filter(|len| *len <= free)
                    .ok_or(0x0E)?;
                application
                    .files
                    .insert(file, (u16::from_le_bytes([low, high]), vec![0; len]));
            }
            (0x3D, &[file, a, b, c, d, e, f, ref bytes @ ..], Some(application))
                if number(&[d, e, f]) == bytes.len() =>
            {
                let (at, (_, data)) = (
                    number(&[a, b, c]),
                    application.files.get_mut(&file).ok_or(0xF0)?,
                );
                data.get_mut(at..at + bytes.len())
                    .ok_or(0xBE)?
                    .copy_from_slice(bytes);
            }
            _ => return Err(0x1C),
        }
        Ok(Vec::new())
    }

    fn iso(&mut self, instruction: u8, parameters: [u8; 2], body: &[u8]) -> Reply {
        let at = usize::from(u16::from_be_bytes(parameters));
        let application = self.applications.get_mut(&self.selected);
        let mirror = application.as_ref().and_then(|it| it.mirror);
        let files = application.map(|it| &mut it.files);
        match (instruction, parameters[0], body, files) {
            (0xA4, 0x04, [7, rest @ ..], _) if rest.starts_with(&CARD_NAME) => {
                (self.selected, self.file) = Default::default();
            }
            (0xA4, 0x04, [len, rest @ ..], _) => {
                let found = self
                    .applications
                    .iter()
                    .find(|(_, it)| rest.get(..usize::from(*len)) == Some(&it.name));
                (self.selected, self.file) = (*found.ok_or(0x6A82_u16)?.0, None);
            }
            (0xA4, 0x00, &[2, high, low], Some(files)) => {
                let found = files
                    .iter()
                    .find(|(_, (id, _))| id.to_be_bytes() == [high, low]);
                self.file = Some(*found.ok_or(0x6A82_u16)?.0);
            }
            (0xB0 | 0xD6, _, [len, bytes @ ..], Some(files)) => {
                let (_, data) = self
                    .file
                    .and_then(|file| files.get_mut(&file))
                    .ok_or(0x6985_u16)?;
                let len = usize::from(*len);
                let place = data.get_mut(at..at + len).ok_or(0x6B00_u16)?;
                match (instruction, len) {
                    (0xB0, 1..=MAX_READ) if bytes.is_empty() => {
                        let mut shown = place.to_vec();
                        if let Some((_, from)) = mirror.filter(|it| Some(it.0) == self.file) {
                            overlay(&mut shown, at, &hex::encode_upper(&self.uid), from);
                        }
                        return Ok(shown);
                    }
                    (0xD6, 1..=MAX_WRITE) if bytes.len() == len => place.copy_from_slice(bytes),
                    _ => return Err(0x6700),
                }
            }
            (0xA4 | 0xB0 | 0xD6, ..) => return Err(0x6A82),
            _ => return Err(0x6D00),
        }
        Ok(Vec::new())
    }
}

impl Card for Desfire {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        (self.selected, self.file, self.frames) = Default::default();
        Some(contactless_atr(&[0x80]))
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        Answer::Now(match *apdu {
            [0x90, command, 0, 0, ref body @ .., 0] => {
                match self.native(command, body.get(1..).unwrap_or_default()) {
                    Ok(data) => [
                        &data[..],
                        &[0x91, if self.frames.is_empty() { 0x00 } else { 0xAF }],
                    ]
                    .concat(),
                    Err(code) => vec![0x91, code],
                }
            }
            [0x00, instruction, p1, p2, ref body @ ..] => {
                with_status(self.iso(instruction, [p1, p2], body))
            }
            _ => vec![0x6E, 0x00],
        })
    }

    fn type_a(&self) -> Option<[u8; 3]> {
        Some([0x44, 0x03, 0x20])
    }
}
