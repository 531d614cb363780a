//! Cards that are a row of blocks, and an ISO 15693 tag's commands for them.

use std::collections::BTreeSet;

use super::reply::{DENIED, NO_SUCH_BLOCK, Reply, WRONG_LENGTH};

/// The commands that write the AFI and the DSFID. The next one locks each.
const FIELDS: [u8; 2] = [0x27, 0x29];
/// An ICODE SLIX2's last block.
const COUNTER: usize = 79;

#[derive(Debug)]
pub struct Blocks {
    bytes: Vec<u8>,
    len: usize,
    locked: BTreeSet<usize>,
    /// Each one's value, and whether it is locked.
    fields: [(u8, bool); 2],
    has_counter: bool,
}

impl Blocks {
    pub fn new(image: &[u8], len: usize) -> Self {
        Self {
            bytes: image.into(),
            len,
            locked: BTreeSet::new(),
            fields: Default::default(),
            has_counter: false,
        }
    }

    /// An ISO 15693 tag's UID names its chip.
    pub fn with_uid(mut self, uid: &[u8]) -> Self {
        self.has_counter =
            self.len == 4 && matches!(uid, [0xE0, 4, 1, kind, ..] if kind >> 3 & 3 == 1);
        self
    }

    fn count(&self) -> usize {
        self.bytes.len() / self.len
    }

    pub fn read(&self, block: usize, le: usize) -> Reply {
        if !le.is_multiple_of(self.len) {
            return Err(WRONG_LENGTH);
        }
        // A Type 1 tag gives all that it has.
        let natural = if self.len == 1 {
            self.bytes.len().min(120)
        } else {
            self.len
        };
        let start = block * self.len;
        let found = self
            .bytes
            .get(start..start + if le == 0 { natural } else { le });
        Ok(found.ok_or(NO_SUCH_BLOCK)?.into())
    }

    pub fn write(&mut self, block: usize, data: &[u8]) -> Reply {
        let place = self
            .bytes
            .chunks_mut(self.len)
            .nth(block)
            .ok_or(NO_SUCH_BLOCK)?;
        match (data.len() == place.len(), self.locked.contains(&block)) {
            (false, _) => return Err(WRONG_LENGTH),
            (_, true) => return Err(DENIED),
            _ if self.has_counter && block == COUNTER => {
                // Any other value would preset it, which takes a password.
                let next = u16::from_le_bytes([place[0], place[1]]).checked_add(1);
                let next = next.filter(|_| data == [1, 0, 0, 0]).ok_or(DENIED)?;
                place[..2].copy_from_slice(&next.to_le_bytes());
            }
            _ => place.copy_from_slice(data),
        }
        Ok(Vec::new())
    }

    pub fn system_information(&self, uid: &[u8]) -> Option<Vec<u8>> {
        let [last, len] = [self.count(), self.len].map(|it| u8::try_from(it - 1).ok());
        let [(afi, _), (dsfid, _)] = self.fields;
        Some([&[0x0F], uid, &[dsfid, afi, last?, len?, 1]].concat())
    }

    /// A request without its flags and UID. The answer begins with its flags.
    pub fn frame(&mut self, uid: &[u8], request: &[u8]) -> Vec<u8> {
        let field = |command: u8| FIELDS.iter().position(|it| *it == command);
        let has = |block: usize| block < self.count();
        let answer = match *request {
            [0x2B] => self.system_information(uid).ok_or(0x01),
            [0x2C, first, more] if has(usize::from(first) + usize::from(more)) => Ok((first
                ..=first + more)
                .map(|block| self.locked.contains(&block.into()).into())
                .collect()),
            [0x22, block] if has(block.into()) => {
                self.locked.insert(block.into()).then(Vec::new).ok_or(0x11)
            }
            [0x22 | 0x2C, ..] => Err(0x10),
            [command, value] if let Some(at) = field(command) => match &mut self.fields[at] {
                (_, true) => Err(0x12),
                (old, _) => {
                    *old = value;
                    Ok(Vec::new())
                }
            },
            [command] if let Some(at) = field(command.wrapping_sub(1)) => {
                (!std::mem::replace(&mut self.fields[at].1, true))
                    .then(Vec::new)
                    .ok_or(0x11)
            }
            _ => Err(0x01),
        };
        answer.map_or_else(
            |code| vec![0x01, code],
            |data| [&[0x00], &data[..]].concat(),
        )
    }
}
