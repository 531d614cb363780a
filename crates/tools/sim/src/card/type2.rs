//! NXP's Type 2 tags, with their lock bits, mirrors, passwords and 3DES.

use cbc::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use des::TdesEde2;

use super::reply::{DENIED, MUTE, NO_SUCH_BLOCK, Reply, WRONG_LENGTH, overlay};
use crate::proto::xor;

type Page = [u8; 4];

const ULTRALIGHT_C_PAGES: usize = 48;
const AUTH0: usize = 0x2A;
const KEY: usize = 0x2C;
const NONCE: [u8; 8] = *b"not rand";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Model {
    pages: usize,
    /// The middle of its answer to GET_VERSION.
    version: Option<[u8; 5]>,
    /// The page with AUTH0, if it has a password.
    settings: Option<usize>,
    /// What it declares when it is new; zero if nothing.
    capacity: u8,
}

const fn model(pages: usize, version: [u8; 5], settings: usize, capacity: u8) -> Model {
    Model {
        pages,
        version: Some(version),
        settings: Some(settings),
        capacity,
    }
}

/// A tag of any other size has no version and no password.
const MODELS: [Model; 6] = [
    model(20, [3, 1, 1, 0, 0x0B], 0x10, 0),
    model(41, [3, 1, 1, 0, 0x0E], 0x25, 0),
    model(45, [4, 2, 1, 0, 0x0F], 0x29, 0x12),
    model(135, [4, 2, 1, 0, 0x11], 0x83, 0x3E),
    model(231, [4, 2, 1, 0, 0x13], 0xE3, 0x6D),
    // The first sector of an NTAG I2C plus 2K.
    model(234, [4, 5, 2, 2, 0x15], 0xE3, 0xEA),
];

impl Model {
    fn of(pages: usize) -> Self {
        let plain = Self {
            pages,
            version: None,
            settings: None,
            capacity: 0,
        };
        MODELS
            .into_iter()
            .find(|model| model.pages == pages)
            .unwrap_or(plain)
    }
}

#[derive(Debug)]
pub struct Type2 {
    pages: Vec<Page>,
    model: Model,
    is_open: bool,
    /// The first half of a 3DES authentication is done.
    is_challenged: bool,
    /// It has refused a frame. The reader selects it again only after a read or write has gone unanswered.
    is_idle: bool,
    wrong_passwords: u8,
    /// An NTAG counts the first read after each power-on.
    reads: u32,
    was_read: bool,
}

impl Type2 {
    pub fn blank(len: usize, uid: &[u8]) -> Vec<u8> {
        let (mut image, model, (low, high)) = (vec![0; len], Model::of(len / 4), uid.split_at(3));
        image[..10].copy_from_slice(&[low, &[0x88 ^ xor(low)], high, &[xor(high), 0x48]].concat());
        if model.capacity != 0 {
            image[12..19].copy_from_slice(&[0xE1, 0x10, model.capacity, 0, 0x03, 0, 0xFE]);
        }
        if let Some(settings) = model.settings {
            // No page is behind the password, which is all ones.
            image[4 * settings + 3] = 0xFF;
            image[4 * (settings + 2)..][..4].fill(0xFF);
        }
        if len == 4 * KEY {
            image[4 * AUTH0] = 0x30;
        }
        image
    }

    pub fn new(image: &[u8]) -> Self {
        let mut pages = image.as_chunks().0.to_vec();
        // An Ultralight C's key cannot be read, so a dump may lack it.
        if pages.len() == KEY {
            pages.extend(b"BREAKMEIFYOUCAN!".as_chunks().0);
        }
        Self {
            model: Model::of(pages.len()),
            pages,
            is_open: false,
            is_challenged: false,
            is_idle: false,
            wrong_passwords: 0,
            reads: 0,
            was_read: false,
        }
    }

    pub fn pages(&self) -> usize {
        self.pages.len()
    }

    pub fn power_on(&mut self) {
        self.was_read = false;
    }

    /// What an NTAG21x shows in place of its stored bytes, and from which byte on.
    fn mirror(&self) -> Option<(String, usize)> {
        let at = self
            .model
            .settings
            .filter(|_| matches!(self.model.version, Some([4, 2, ..])))?;
        let ([mode, _, page, _], [access, ..]) = (self.pages[at], self.pages[at + 1]);
        let uid = hex::encode_upper([&self.pages[0][..3], &self.pages[1]].concat());
        let counts = access & 0x10 != 0 && (access & 0x08 == 0 || self.is_open);
        let from = 4 * usize::from(page) + usize::from(mode >> 4 & 3);
        let texts = match (mode >> 6, counts) {
            (1, _) | (3, false) => vec![uid],
            (2, true) => vec![format!("{:06X}", self.reads)],
            (3, true) => vec![format!("{uid}x{:06X}", self.reads), uid],
            _ => return None,
        };
        let fits = |text: &String| page > 3 && from + text.len() <= 4 * (at - 1);
        Some((texts.into_iter().find(fits)?, from))
    }

    pub fn close(&mut self) {
        (self.is_open, self.is_challenged, self.is_idle) = (false, false, false);
    }

    fn is_ultralight_c(&self) -> bool {
        self.pages.len() == ULTRALIGHT_C_PAGES
    }

    /// The first page that it will not give, and the first that it will not take.
    fn ends(&self) -> (usize, usize) {
        let (from, reading_too) = match self.model.settings {
            _ if self.is_open => (usize::MAX, false),
            Some(at) => (self.pages[at][3].into(), self.pages[at + 1][0] & 0x80 != 0),
            None if self.is_ultralight_c() => (
                self.pages[AUTH0][0].into(),
                self.pages[AUTH0 + 1][0] & 1 == 0,
            ),
            None => (usize::MAX, false),
        };
        let readable = if self.is_ultralight_c() {
            KEY
        } else {
            self.pages.len()
        };
        (
            if reading_too {
                from.min(readable)
            } else {
                readable
            },
            from,
        )
    }

    fn listen(&mut self) -> Result<(), u16> {
        match std::mem::take(&mut self.is_idle) {
            true => Err(MUTE),
            false => Ok(()),
        }
    }

    /// A refusal ends any authentication.
    fn refuse(&mut self, status: u16) -> Reply {
        self.close();
        Err(status)
    }

    pub fn read(&mut self, first: usize, le: usize) -> Reply {
        self.listen()?;
        if !le.is_multiple_of(4) {
            return Err(WRONG_LENGTH);
        }
        let (end, count) = (self.ends().0, if le == 0 { 4 } else { le / 4 });
        // The tag gives four pages at a time, and goes on from page 0 within those.
        if first + (count - 1) / 4 * 4 >= end || self.is_challenged {
            return self.refuse(NO_SUCH_BLOCK);
        }
        self.reads += u32::from(!std::mem::replace(&mut self.was_read, true));
        let is_secret = |page| {
            self.model
                .settings
                .is_some_and(|at| page == at + 2 || page == at + 3)
        };
        let mirror = self.mirror();
        let page = |page| {
            let mut bytes = if is_secret(page) {
                [0; 4]
            } else {
                self.pages[page]
            };
            if let Some((text, from)) = &mirror {
                overlay(&mut bytes, 4 * page, text, *from);
            }
            bytes
        };
        Ok((first..first + count).flat_map(|n| page(n % end)).collect())
    }

    pub fn write(&mut self, page: usize, data: &[u8]) -> Reply {
        self.listen()?;
        let new = Page::try_from(data).or(Err(WRONG_LENGTH))?;
        let old = *self.pages.get(page).ok_or(NO_SUCH_BLOCK)?;
        let locks = u16::from_le_bytes([self.pages[2][2], self.pages[2][3]]);
        let is_locked = (3..16).contains(&page) && locks >> page & 1 == 1;
        let is_frozen = (self.model.settings)
            .is_some_and(|at| (at..at + 2).contains(&page) && self.pages[at + 1][0] & 0x40 != 0);
        if page < 2 || is_locked || is_frozen || page >= self.ends().1 {
            return self.refuse(DENIED);
        }
        // Lock and OTP bits can only be set.
        self.pages[page] = match page {
            2 => [old[0], old[1], old[2] | new[2], old[3] | new[3]],
            3 => std::array::from_fn(|i| old[i] | new[i]),
            _ => new,
        };
        Ok(Vec::new())
    }

    /// One of the tag's own commands.
    pub fn frame(&mut self, frame: &[u8]) -> Reply {
        if self.is_idle {
            return Err(MUTE);
        }
        let answer = match (frame, std::mem::take(&mut self.is_challenged)) {
            ([0x60], false) => self
                .model
                .version
                .map(|it| [&[0, 4], &it[..], &[3]].concat()),
            ([0x1B, password @ ..], false) => self.check_password(password),
            ([0x1A, 0x00], false) if self.is_ultralight_c() => {
                self.is_challenged = true;
                Some([&[0xAF], &self.encipher([0; 8], NONCE)[..]].concat())
            }
            ([0xAF, proof @ ..], true) => self.check_proof(proof),
            _ => None,
        };
        let reply = answer.map_or_else(|| self.refuse(MUTE), Ok);
        self.is_idle = reply.is_err();
        reply
    }

    fn check_password(&mut self, password: &[u8]) -> Option<Vec<u8>> {
        let [_, access, right, acknowledgement] =
            *self.pages[self.model.settings?..].first_chunk()?;
        let limit = access[0] & 0x07;
        self.is_open = password == right && (limit == 0 || self.wrong_passwords < limit);
        self.wrong_passwords = if self.is_open {
            0
        } else {
            self.wrong_passwords.saturating_add(1)
        };
        self.is_open.then(|| acknowledgement[..2].into())
    }

    /// Each half is stored backwards.
    fn key(&self) -> [u8; 16] {
        std::array::from_fn(|at| self.pages[KEY..].as_flattened()[at ^ 7])
    }

    fn encipher(&self, chain: [u8; 8], mut block: [u8; 8]) -> [u8; 8] {
        cbc::Encryptor::<TdesEde2>::new(&self.key().into(), &chain.into())
            .encrypt_block((&mut block).into());
        block
    }

    fn check_proof(&mut self, proof: &[u8]) -> Option<Vec<u8>> {
        let (&[first, second], []) = proof.as_chunks::<8>() else {
            return None;
        };
        let (mut blocks, challenge) = ([first, second], self.encipher([0; 8], NONCE));
        cbc::Decryptor::<TdesEde2>::new(&self.key().into(), &challenge.into())
            .decrypt_blocks(Array::cast_slice_from_core_mut(&mut blocks));
        let [mut theirs, mut ours] = blocks;
        theirs.rotate_left(1);
        ours.rotate_right(1);
        self.is_open = ours == NONCE;
        self.is_open
            .then(|| [&[0], &self.encipher(second, theirs)[..]].concat())
    }
}
