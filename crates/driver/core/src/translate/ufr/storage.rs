//! Answers PC/SC part 3's APDUs of class FF, which read a UID and work on storage cards.
//!
//! A coupler does this in its firmware. A uFR does not, so each APDU is turned into the reader's own
//! commands here. The status words are those of Digital Logic's "uFCoder PC/SC Windows Driver".
//! The reader works on whichever card it has, so the UID is confirmed before and after each access.

use std::ops::Range;

use super::card_type::CardType;
use super::field::{Card, Failure, Field, NO_CARD};
use super::line::Answer;
use super::packet::{Request, code};
use crate::proto::xor;

const OK: u16 = 0x9000;
const CORRUPT: u16 = 0x6281;
const END_REACHED: u16 = 0x6282;
const FAILED: u16 = 0x6300;
const MEMORY_FAILURE: u16 = 0x6581;
const WRONG_LENGTH: u16 = 0x6700;
const WRONG_CLASS: u16 = 0x6800;
const INCOMPATIBLE: u16 = 0x6981;
const DENIED: u16 = 0x6982;
const CANNOT_AUTHENTICATE: u16 = 0x6983;
/// LOAD KEYS gives the same word another meaning.
const NO_READER_KEYS: u16 = 0x6983;
const NO_SECURE_TRANSMISSION: u16 = 0x6985;
const NOT_ALLOWED: u16 = 0x6986;
const CANNOT_STORE_KEY: u16 = 0x6987;
const NO_SUCH_KEY: u16 = 0x6988;
const WRONG_KEY_LENGTH: u16 = 0x6989;
const NOT_SUPPORTED: u16 = 0x6A81;
const NO_SUCH_BLOCK: u16 = 0x6A82;
const WRONG_PARAMETERS: u16 = 0x6B00;
/// Its low byte is the right Le.
const WRONG_LE: u16 = 0x6C00;
/// This word is SpringCard's, as is the command that it answers.
const TAG_IS_MUTE: u16 = 0x6F01;

/// The reader's error codes.
const COMMUNICATION: u8 = 0x01;
const BAD_ADDRESS: u8 = 0x06;
const BAD_KEY: u8 = 0x0E;

const KEYS: u8 = 32;
/// This bit in LOAD KEYS's P1 has the reader store the key. Added to a key's number, it selects the
/// stored key even if a volatile one has that number.
const NON_VOLATILE: u8 = 0x20;
const BLOCK_LEN: usize = 16;
const PAGE_LEN: usize = 4;
/// A block's number has one byte.
const MAX_BLOCKS: usize = 256;

/// The data, and the status word.
type Response = Result<(Vec<u8>, u16), Failure>;

fn status(word: u16) -> Response {
    Ok((Vec::new(), word))
}

/// Returns the last block of a MIFARE Classic's sector. The `cards` crate knows this too, but the
/// driver library is built without it.
fn trailer_of(block: usize) -> usize {
    block | if block < 128 { 3 } else { 15 }
}

/// A MIFARE Classic key. The reader has no command that only authenticates, so each access brings
/// its key.
#[derive(Clone, Debug, Default)]
struct Key {
    parameters: [u8; 2],
    /// The key itself. It is empty for a key that the reader has stored.
    bytes: Vec<u8>,
}

impl Key {
    fn given(kind: u8, bytes: Vec<u8>) -> Self {
        Self {
            parameters: [kind, 0],
            bytes,
        }
    }

    fn is_b(&self) -> bool {
        self.parameters[0] & 1 == 1
    }
}

#[derive(Debug, Default)]
pub struct Storage {
    /// The trailer of the sector that is open, and its key.
    open: Option<(usize, Key)>,
}

impl Storage {
    pub fn close_sector(&mut self) {
        self.open = None;
    }

    /// Carries out one APDU, and returns the response with its status word.
    pub async fn run(
        &mut self,
        field: &mut Field,
        card: &Card,
        apdu: &[u8],
    ) -> Result<Vec<u8>, Failure> {
        let block = |high, low| usize::from(u16::from_be_bytes([high, low]));
        let (data, word) = match *apdu {
            [0xFF, 0xCA, p1, p2, le] => get_data(card, [p1, p2], le),
            [0xFF, 0x82, kind, number, lc, ref key @ ..] if key.len() == usize::from(lc) => {
                load_key(field, kind, number, key).await
            }
            [0xFF, 0x86, 0, 0, 5, 1, high, low, kind, number] => {
                let key = numbered_key(field, kind, number);
                self.authenticate(field, card, block(high, low), kind, key)
                    .await
            }
            // Not in the manual: the key in place of its number, so that `card` changes no application's key.
            [0xFF, 0x86, 0, 0, 10, 1, high, low, kind, ref key @ ..] if key.len() == 6 => {
                let key = Some(Key::given(kind, key.into()));
                self.authenticate(field, card, block(high, low), kind, key)
                    .await
            }
            [0xFF, 0x86, 0, 0, 5, _, _, _, _, _] => status(FAILED),
            [0xFF, 0x86, _, _, 5, _, _, _, _, _] => status(MEMORY_FAILURE),
            [0xFF, 0xB0, high, low, le] => {
                self.read(field, card, block(high, low), le.into()).await
            }
            [0xFF, 0xD6, high, low, lc, ref data @ ..] if data.len() == usize::from(lc) => {
                self.update(field, card, block(high, low), data).await
            }
            // Not in the manual: GET_VERSION in SpringCard's ENCAPSULATE, by which `card` tells tags apart.
            [0xFF, 0xFE, 0x01, _, 1, 0x60] if matches!(card.kind, CardType::Type2(_)) => {
                let answer = on_card(field, Request::new(code::TAG_VERSION, [0, 0])).await?;
                field.confirm().await?;
                answer.map_or(status(TAG_IS_MUTE), |reply| Ok((reply.data, OK)))
            }
            [0xFF, 0xCA | 0x82 | 0x86 | 0xB0 | 0xD6, ..] | [] | [_] | [_, _] | [_, _, _] => {
                status(WRONG_LENGTH)
            }
            [0xFF, ..] => status(NOT_SUPPORTED),
            _ => status(WRONG_CLASS),
        }?;
        Ok([&data[..], &word.to_be_bytes()].concat())
    }

    async fn authenticate(
        &mut self,
        field: &mut Field,
        card: &Card,
        block: usize,
        kind: u8,
        key: Option<Key>,
    ) -> Response {
        self.open = None;
        let key = match (card.kind, kind, key) {
            (_, ..0x60 | 0x62.., _) => return status(NOT_ALLOWED),
            (_, _, None) => return status(NO_SUCH_KEY),
            (CardType::Classic(_, blocks), ..) if block >= blocks => {
                return status(CANNOT_AUTHENTICATE);
            }
            (CardType::Classic(..), _, Some(key)) => key,
            // To a Type 2 tag, the reader would send key B as a password.
            _ => return status(CANNOT_AUTHENTICATE),
        };
        // A guess: whichever key opens a sector can read its trailer.
        let trailer = trailer_of(block);
        field.confirm().await?;
        let answer = access(field, code::READ_BLOCK, &key, trailer, &[]).await?;
        field.confirm().await?;
        self.open = answer.is_ok().then_some((trailer, key));
        status(if answer.is_ok() { OK } else { FAILED })
    }

    /// Returns the length of a block, the key to use, and the blocks from `first` on that the key
    /// opens. The error is a status word.
    fn accessible_blocks(
        &self,
        card: &Card,
        first: usize,
    ) -> Result<(usize, Key, Range<usize>), u16> {
        match (card.kind, &self.open) {
            (CardType::Classic(_, blocks), _) if first >= blocks => Err(NO_SUCH_BLOCK),
            (CardType::Classic(..), Some((trailer, key))) if *trailer == trailer_of(first) => {
                Ok((BLOCK_LEN, key.clone(), first..trailer + 1))
            }
            (CardType::Classic(..), _) => Err(DENIED),
            (CardType::Type2(_), _) if first >= MAX_BLOCKS => Err(NO_SUCH_BLOCK),
            // The default is the one mode that tries no password.
            (CardType::Type2(_), _) => Ok((PAGE_LEN, Key::default(), first..MAX_BLOCKS)),
            (CardType::Smart | CardType::Other(_), _) => Err(INCOMPATIBLE),
        }
    }

    async fn read(&self, field: &mut Field, card: &Card, first: usize, le: usize) -> Response {
        let (len, key, blocks) = match self.accessible_blocks(card, first) {
            Ok(found) => found,
            Err(word) => return status(word),
        };
        if !le.is_multiple_of(len) {
            let [right_le, ..] = le.next_multiple_of(len).to_le_bytes();
            return status(WRONG_LE | u16::from(right_le));
        }
        let wanted = if le == 0 { 256 } else { le };
        let mut data = Vec::new();
        field.confirm().await?;
        let mut word = OK;
        for block in blocks.take(wanted / len) {
            let mut answer = access(field, code::READ_BLOCK, &key, block, &[]).await?;
            // A radio error must not pass for the end of the memory.
            if answer.is_err() {
                answer = access(field, code::READ_BLOCK, &key, block, &[]).await?;
            }
            word = match answer {
                // A page may come with twelve bytes more.
                Ok(reply) if reply.data.len() >= len => {
                    data.extend(&reply.data[..len]);
                    continue;
                }
                Ok(_) | Err(COMMUNICATION) => CORRUPT,
                Err(_) if !data.is_empty() => OK,
                Err(BAD_KEY) => DENIED,
                Err(error) if error == BAD_ADDRESS || len == PAGE_LEN => NO_SUCH_BLOCK,
                Err(_) => DENIED,
            };
            break;
        }
        field.confirm().await?;
        let is_short = word == OK && data.len() < le;
        Ok((data, if is_short { END_REACHED } else { word }))
    }

    async fn update(&self, field: &mut Field, card: &Card, first: usize, data: &[u8]) -> Response {
        let (len, key, blocks) = match self.accessible_blocks(card, first) {
            Ok(found) => found,
            Err(word) => return status(word),
        };
        let is_trailer = |block| len == BLOCK_LEN && trailer_of(block) == block;
        let writes = blocks.clone().zip(data.chunks(len));
        if data.is_empty() || !data.len().is_multiple_of(len) {
            return status(WRONG_LENGTH);
        }
        if data.len() / len > blocks.len() {
            let word = if len == PAGE_LEN {
                NO_SUCH_BLOCK
            } else {
                DENIED
            };
            return status(word);
        }
        let locks_sector = |(block, data)| is_trailer(block) && !has_sound_access_bits(data);
        if writes.clone().any(locks_sector) {
            return status(NOT_ALLOWED);
        }
        field.confirm().await?;
        for (block, data) in writes {
            let code = if is_trailer(block) {
                code::WRITE_TRAILER
            } else {
                code::WRITE_BLOCK
            };
            // The command always has sixteen bytes. The vendor's samples write a page with it too,
            // from the first four.
            let padded = [data, &[0; BLOCK_LEN][len..]].concat();
            let answer = access(field, code, &key, block, &padded).await?;
            field.confirm().await?;
            match answer {
                Ok(_) => {}
                Err(BAD_ADDRESS) if block == first => return status(NO_SUCH_BLOCK),
                Err(BAD_ADDRESS) => return status(END_REACHED),
                Err(BAD_KEY) => return status(DENIED),
                Err(_) => return status(MEMORY_FAILURE),
            }
        }
        status(OK)
    }
}

/// The volatile key of that number if there is one, and otherwise the stored one.
fn numbered_key(field: &Field, kind: u8, number: u8) -> Option<Key> {
    if let Some(bytes) = field.line.state().carried.volatile_keys.get(&number) {
        return Some(Key::given(kind, bytes.clone()));
    }
    (number < NON_VOLATILE + KEYS).then(|| Key {
        parameters: [kind & 1, number % KEYS],
        bytes: Vec::new(),
    })
}

async fn load_key(field: &Field, kind: u8, number: u8, key: &[u8]) -> Response {
    match kind {
        0x80.. => return status(NO_READER_KEYS),
        0x40.. => return status(NO_SECURE_TRANSMISSION),
        _ if kind & !NON_VOLATILE != 0 => return status(WRONG_PARAMETERS),
        _ if number >= KEYS => return status(NO_SUCH_KEY),
        _ if key.len() != 6 => return status(WRONG_KEY_LENGTH),
        NON_VOLATILE => {
            let request = Request {
                data: key,
                ..Request::new(code::STORE_KEY, [number, 0])
            };
            if field.line.exchange(request).await?.is_err() {
                return status(CANNOT_STORE_KEY);
            }
            field.line.state().carried.volatile_keys.remove(&number);
        }
        _ => {
            let mut state = field.line.state();
            state.carried.volatile_keys.insert(number, key.into());
        }
    }
    status(OK)
}

fn get_data(card: &Card, parameters: [u8; 2], le: u8) -> Response {
    let mut uid = card.uid.clone();
    match (parameters, u8::try_from(uid.len()).unwrap_or(u8::MAX)) {
        ([0, 0], len) if le == 0 || le == len => Ok((uid, OK)),
        ([0, 0], len) if le < len => status(WRONG_LE | u16::from(len)),
        ([0, 0], _) => {
            uid.resize(le.into(), 0);
            Ok((uid, END_REACHED))
        }
        // No known command gives the ATS.
        ([1, 0], _) => status(NOT_SUPPORTED),
        _ => status(WRONG_PARAMETERS),
    }
}

/// Reads or writes one block. The reader uses whichever card it has, so the caller compares the UID
/// before and after.
async fn access(
    field: &mut Field,
    code: u8,
    key: &Key,
    block: usize,
    payload: &[u8],
) -> Result<Answer, Failure> {
    if key.is_b() {
        rule_out_a_tag(field).await?;
    }
    let data = [&[block.to_le_bytes()[0], 0, 0, 0], &key.bytes[..], payload].concat();
    let request = Request {
        code,
        parameters: key.parameters,
        data: &data,
    };
    on_card(field, request).await
}

/// Fails if a Type 2 tag has taken the card's place, since the reader would send it key B as a
/// password. The UID cannot show that: the one that the reader gives may be 200 ms old.
async fn rule_out_a_tag(field: &mut Field) -> Result<(), Failure> {
    let request = Request {
        data: &[0; 4],
        ..Request::new(code::READ_BLOCK, [0, 0])
    };
    let answer = on_card(field, request).await?;
    let first = answer.map(|reply| reply.data).unwrap_or_default();
    let Some(page) = first.get(..PAGE_LEN) else {
        return Ok(());
    };
    // A tag's first page ends in a check byte, which makes the XOR of the page 88.
    let looks_like_a_tag = xor(page) == 0x88;
    let is_ours = field
        .card
        .as_ref()
        .is_some_and(|card| card.uid.starts_with(page));
    if looks_like_a_tag && !is_ours {
        field.lose_card().await?;
        return Err(Failure::MUTE);
    }
    Ok(())
}

/// Runs a command that needs the card. Its answer may be the first sign that the card has left.
async fn on_card(field: &mut Field, request: Request<'_>) -> Result<Answer, Failure> {
    match field.line.exchange(request).await? {
        Err(NO_CARD) => {
            field.lose_card().await?;
            Err(Failure::MUTE)
        }
        answer => Ok(answer),
    }
}

/// Whether each access bit of a sector trailer comes with its inverse. The reader does not check
/// that, and bad bits lock the sector for good.
fn has_sound_access_bits(trailer: &[u8]) -> bool {
    let bits = u32::from_le_bytes([trailer[6], trailer[7], trailer[8], 0]);
    (bits ^ (bits >> 12)) & 0xFFF == 0xFFF
}
