//! The ASCII framing (§3.3): `^`, the message type, a shortened header and the
//! data in hexadecimal, then the end of the line.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{Decoded, FrameError, NAK};
use crate::proto::message::{
    GET_DESCRIPTOR, GET_STATUS, HARDWARE_ERROR, NOTIFY_SLOT_CHANGE, SET_CONFIGURATION,
};
use crate::proto::{Block, Endpoint, Side};

const START_MARK: u8 = b'^';
/// The message type and a control header, the longest kind.
const LONGEST_HEADER: usize = 6;

/// Which of a block's fields the line keeps (§3.3.2).
fn kept_fields(endpoint: Endpoint) -> Range<usize> {
    match endpoint {
        Endpoint::ControlToRdr | Endpoint::ControlToPc => 0..5,
        // The slot number.
        Endpoint::BulkToRdr => 0..1,
        // The slot status.
        Endpoint::BulkToPc => 2..3,
        Endpoint::InterruptToPc => 0..0,
    }
}

/// Control messages look alike in both directions, so they count as `sender`'s.
fn endpoint_of(message_type: u8, sender: Side) -> Result<Endpoint, FrameError> {
    Ok(match (message_type, sender) {
        (GET_STATUS | GET_DESCRIPTOR | SET_CONFIGURATION, Side::Host) => Endpoint::ControlToRdr,
        (GET_STATUS | GET_DESCRIPTOR | SET_CONFIGURATION, Side::Coupler) => Endpoint::ControlToPc,
        (NOTIFY_SLOT_CHANGE | HARDWARE_ERROR, _) => Endpoint::InterruptToPc,
        (0x61..=0x73, _) => Endpoint::BulkToRdr,
        (0x80..=0x84, _) => Endpoint::BulkToPc,
        (other, _) => return Err(FrameError::MessageType(other)),
    })
}

pub fn encode(block: &Block, out: &mut BytesMut) {
    out.put_u8(START_MARK);
    let header = &block.fields[kept_fields(block.endpoint)];
    for part in [&[block.message_type], header, &block.data] {
        out.put_slice(hex::encode_upper(part).as_bytes());
    }
    out.put_slice(b"\r\n");
}

/// Takes the next item from `buffer`. `scanned` counts the digits of an unfinished line that
/// earlier calls have checked, so that a long line is read only once.
pub fn decode(
    buffer: &mut BytesMut,
    scanned: &mut usize,
    sender: Side,
    max_data: usize,
) -> Result<Option<Decoded>, FrameError> {
    while matches!(buffer.first(), Some(b'\r' | b'\n')) {
        buffer.advance(1);
    }
    match buffer.first() {
        None => return Ok(None),
        Some(&START_MARK) => {}
        Some(_) => {
            return Ok(Some(match buffer.get_u8() {
                NAK => Decoded::Nak,
                other => Decoded::Noise(other),
            }));
        }
    }
    *scanned += buffer[1 + *scanned..]
        .iter()
        .take_while(|byte| byte.is_ascii_hexdigit())
        .count();
    if *scanned > 2 * (LONGEST_HEADER + max_data) {
        return Err(FrameError::TooLong(max_data));
    }
    let (line, after) = buffer.split_at(1 + *scanned);
    // A coupler always ends with both characters (§3.3.3). Insisting on that
    // keeps a digit damaged into one of them from shortening a reply.
    let end_mark = match (after, sender) {
        ([], _) | ([b'\r'], Side::Coupler) => return Ok(None),
        ([b'\r', b'\n', ..], Side::Coupler) => 2,
        ([b'\r' | b'\n', ..], Side::Host) => 1,
        ([b'\r' | b'\n' | START_MARK, ..], _) => return Err(FrameError::Truncated),
        ([other, ..], _) => return Err(FrameError::Character(*other)),
    };
    let block = parse(&line[1..], sender, max_data)?;
    buffer.advance(1 + *scanned + end_mark);
    *scanned = 0;
    Ok(Some(Decoded::Block(block)))
}

fn parse(digits: &[u8], sender: Side, max_data: usize) -> Result<Block, FrameError> {
    let mut bytes = Bytes::from(hex::decode(digits).map_err(|_| FrameError::Truncated)?);
    let message_type = bytes.try_get_u8().map_err(|_| FrameError::Truncated)?;
    let endpoint = endpoint_of(message_type, sender)?;
    let mut fields = [0; 5];
    bytes
        .try_copy_to_slice(&mut fields[kept_fields(endpoint)])
        .map_err(|_| FrameError::Truncated)?;
    if bytes.len() > max_data {
        return Err(FrameError::TooLong(max_data));
    }
    Ok(Block {
        endpoint,
        message_type,
        fields,
        data: bytes,
        sealed: false,
    })
}
