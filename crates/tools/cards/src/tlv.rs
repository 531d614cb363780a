//! The TLVs in the data area of a Type 2, Type 5 or MIFARE Classic tag.

use std::ops::Range;

use anyhow::Result;

const LOCK_CONTROL: u8 = 0x01;
const MEMORY_CONTROL: u8 = 0x02;
pub const NDEF: u8 = 0x03;
const PROPRIETARY: u8 = 0xFD;
pub const TERMINATOR: u8 = 0xFE;
/// Two bytes of length follow.
const LONG: u8 = 0xFF;
pub const MAX_LEN: usize = 0xFFFE;

/// What precedes the message. All places are byte addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scan {
    /// Lock bytes and other bytes that control TLVs take out of the area.
    pub reserved: Vec<Range<usize>>,
    /// Where the message's TLV is or, if there is none, where it belongs.
    pub start: usize,
    pub has_message: bool,
}

impl Scan {
    /// The area's bytes from `from` on.
    pub fn places(&self, from: usize, end: usize) -> impl Iterator<Item = usize> {
        (from..end).filter(|at| !self.reserved.iter().any(|range| range.contains(at)))
    }
}

pub fn length(len: usize) -> Vec<u8> {
    match (
        u8::try_from(len),
        u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes(),
    ) {
        (Ok(short), _) if short != LONG => vec![short],
        (_, [high, low]) => vec![LONG, high, low],
    }
}

/// `None` if the bytes run out.
pub fn read_length(bytes: &mut impl Iterator<Item = Result<u8>>) -> Result<Option<usize>> {
    let mut next = || bytes.next().transpose();
    Ok(match next()? {
        Some(LONG) => next()?
            .zip(next()?)
            .map(|(high, low)| u16::from_be_bytes([high, low]).into()),
        short => short.map(usize::from),
    })
}

pub fn is_control(tag: u8) -> bool {
    [LOCK_CONTROL, MEMORY_CONTROL].contains(&tag)
}

/// Reads up to the message's TLV, or up to whatever is no TLV.
///
/// A TLV of an unknown type is skipped by its length. But any bytes look like one, so it
/// counts only if a message or a terminator follows.
pub fn scan(area: Range<usize>, mut byte: impl FnMut(usize) -> Result<u8>) -> Result<Scan> {
    let mut scan = Scan {
        start: area.start,
        ..Scan::default()
    };
    let (mut next, mut before_unknown) = (area.start, None);
    loop {
        let mut places = scan.places(next, area.end).inspect(|at| next = at + 1);
        let mut found = None;
        for at in places.by_ref() {
            // Zero is the null TLV, which has no length.
            if let tag @ 1.. = byte(at)? {
                found = Some((at, tag));
                break;
            }
        }
        let tag = match found {
            Some((start, NDEF)) => {
                drop(places);
                return Ok(Scan {
                    start,
                    has_message: true,
                    ..scan
                });
            }
            Some((_, TERMINATOR)) => return Ok(scan.clone()),
            Some((_, tag)) => tag,
            None => break,
        };
        if !is_control(tag) && tag != PROPRIETARY {
            before_unknown.get_or_insert_with(|| scan.clone());
        }
        let len = read_length(&mut places.by_ref().map(&mut byte))?;
        let value = Vec::from_iter(places.take(len.unwrap_or(0)));
        if len != Some(value.len()) {
            break;
        }
        if let (true, &[position, size, control]) = (is_control(tag), &value[..]) {
            scan.reserved.push(reserved(
                tag,
                [byte(position)?, byte(size)?, byte(control)?],
            ));
        }
        scan.start = next;
    }
    Ok(before_unknown.unwrap_or(scan))
}

fn reserved(tag: u8, [position, size, control]: [u8; 3]) -> Range<usize> {
    let start = (usize::from(position >> 4) << (control & 0x0F)) + usize::from(position & 0x0F);
    let size = if size == 0 { 256 } else { usize::from(size) };
    // A lock control counts bits.
    start
        ..start
            + if tag == LOCK_CONTROL {
                size.div_ceil(8)
            } else {
                size
            }
}
