//! The binary block: bare on TCP (§4.2), and between a start byte and a
//! checksum on a serial line (§2.3).

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{Decoded, FrameError};
use crate::proto::xor;
use crate::proto::{Block, Endpoint, HEADER_LEN, SEAL_OVERHEAD};

const START_BYTE: u8 = 0xCD;
/// The endpoint and the header.
const PREFIX_LEN: usize = 1 + HEADER_LEN;
/// The bit of the length field that marks a sealed block.
const SEALED: u32 = 1 << 31;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_data: usize,
    pub takes_sealed: bool,
}

pub fn encode_bare(block: &Block, out: &mut BytesMut) {
    out.reserve(PREFIX_LEN + block.data.len());
    out.put_u8(block.endpoint as u8);
    out.put_u8(block.message_type);
    let flag = if block.sealed { SEALED } else { 0 };
    out.put_u32_le(u32::try_from(block.data.len()).unwrap_or(u32::MAX) | flag);
    out.put_slice(&block.fields);
    out.put_slice(&block.data);
}

pub fn encode_checked(block: &Block, out: &mut BytesMut) {
    out.put_u8(START_BYTE);
    let start = out.len();
    encode_bare(block, out);
    out.put_u8(xor(&out[start..]));
}

/// The block at the start of `bytes`, if all of it is there. A bad endpoint
/// or length is reported as soon as it shows.
fn parse(bytes: &[u8], limits: Limits) -> Result<Option<Block>, FrameError> {
    let Some((&first, mut rest)) = bytes.split_first() else {
        return Ok(None);
    };
    let endpoint = Endpoint::from_byte(first).ok_or(FrameError::Endpoint(first))?;
    if rest.len() < HEADER_LEN {
        return Ok(None);
    }
    let message_type = rest.get_u8();
    let field = rest.get_u32_le();
    let is_bulk = matches!(endpoint, Endpoint::BulkToRdr | Endpoint::BulkToPc);
    let sealed = limits.takes_sealed && is_bulk && field & SEALED != 0;
    let length = if sealed { field & !SEALED } else { field } as usize;
    let overhead = if sealed { SEAL_OVERHEAD } else { 0 };
    let max_data = limits.max_data + overhead;
    let mut fields = [0; 5];
    rest.copy_to_slice(&mut fields);
    if length > max_data {
        return Err(FrameError::TooLong(max_data));
    }
    Ok(rest.get(..length).map(|data| Block {
        endpoint,
        message_type,
        fields,
        data: Bytes::copy_from_slice(data),
        sealed,
    }))
}

pub fn decode_bare(buffer: &mut BytesMut, limits: Limits) -> Result<Option<Decoded>, FrameError> {
    let Some(block) = parse(buffer, limits)? else {
        return Ok(None);
    };
    buffer.advance(PREFIX_LEN + block.data.len());
    Ok(Some(Decoded::Block(block)))
}

pub fn decode_checked(
    buffer: &mut BytesMut,
    limits: Limits,
) -> Result<Option<Decoded>, FrameError> {
    match buffer.first() {
        None => return Ok(None),
        Some(&START_BYTE) => {}
        Some(_) => return Ok(Some(Decoded::Noise(buffer.get_u8()))),
    }
    let Some(block) = parse(&buffer[1..], limits)? else {
        return Ok(None);
    };
    let end = 1 + PREFIX_LEN + block.data.len();
    match buffer.get(end) {
        None => Ok(None),
        Some(&sum) if sum != xor(&buffer[1..end]) => Err(FrameError::Checksum),
        Some(_) => {
            buffer.advance(end + 1);
            Ok(Some(Decoded::Block(block)))
        }
    }
}
