//! NDEF messages and their records.

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut};

const BEGINS: u8 = 0x80;
const ENDS: u8 = 0x40;
const CHUNKED: u8 = 0x20;
const SHORT: u8 = 0x10;
const HAS_ID: u8 = 0x08;
/// Type name formats.
pub const WELL_KNOWN: u8 = 1;
const UNCHANGED: u8 = 6;
pub const LANGUAGE_LEN: u8 = 0x3F;

/// What the first byte of a URI stands for.
pub const PREFIXES: &str = " http://www. https://www. http:// https:// tel: mailto: ftp://anonymous:anonymous@ \
    ftp://ftp. ftps:// sftp:// smb:// nfs:// ftp:// dav:// news: telnet:// imap: rtsp:// urn: pop: sip: sips: \
    tftp: btspp:// btl2cap:// btgoep:// tcpobex:// irdaobex:// file:// urn:epc:id: urn:epc:tag: urn:epc:pat: \
    urn:epc:raw: urn:epc: urn:nfc:";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub format: u8,
    pub kind: Vec<u8>,
    pub id: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Record {
    fn well_known(kind: u8, payload: Vec<u8>) -> Self {
        Self {
            format: WELL_KNOWN,
            kind: vec![kind],
            id: Vec::new(),
            payload,
        }
    }

    pub fn uri(uri: &str) -> Self {
        let rests = (0..)
            .zip(PREFIXES.split(' '))
            .filter_map(|(code, prefix)| Some((code, uri.strip_prefix(prefix)?)));
        let (code, rest) = rests.min_by_key(|(_, rest)| rest.len()).unwrap_or((0, uri));
        Self::well_known(b'U', [&[code], rest.as_bytes()].concat())
    }

    pub fn text(language: &str, text: &str) -> Result<Self> {
        let is_code = language
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '-');
        let len = u8::try_from(language.len())
            .ok()
            .filter(|len| is_code && (1..=LANGUAGE_LEN).contains(len));
        let len = len.context("a language is a code such as en or pt-BR")?;
        Ok(Self::well_known(
            b'T',
            [&[len], language.as_bytes(), text.as_bytes()].concat(),
        ))
    }

    /// A whole message, with its chunks joined. No bytes are no records.
    pub fn parse_all(mut bytes: &[u8]) -> Result<Vec<Self>> {
        let (mut records, mut goes_on, mut has_ended) =
            (Vec::<Self>::new(), false, bytes.is_empty());
        while !has_ended {
            let number = records.len() + usize::from(!goes_on);
            let (flags, record) =
                Self::parse(&mut bytes).with_context(|| format!("record {number} is cut short"))?;
            let is_sound = (flags & BEGINS != 0) == records.is_empty()
                && (record.format == UNCHANGED) == goes_on;
            ensure!(is_sound, "record {number} has wrong flags");
            match records.last_mut().filter(|_| goes_on) {
                Some(first) => first.payload.extend(record.payload),
                None => records.push(record),
            }
            goes_on = flags & CHUNKED != 0;
            has_ended = flags & ENDS != 0 && !goes_on;
        }
        ensure!(bytes.is_empty(), "bytes follow its last record");
        Ok(records)
    }

    fn parse(bytes: &mut &[u8]) -> Option<(u8, Self)> {
        let (flags, kind_len) = (bytes.try_get_u8().ok()?, bytes.try_get_u8().ok()?);
        let payload_len = bytes
            .try_get_uint(if flags & SHORT != 0 { 1 } else { 4 })
            .ok()?;
        let id_len = if flags & HAS_ID != 0 {
            bytes.try_get_u8().ok()?
        } else {
            0
        };
        let mut take = |len: u64| Some(bytes.split_off(..usize::try_from(len).ok()?)?.to_vec());
        let (kind, id) = (take(kind_len.into())?, take(id_len.into())?);
        Some((
            flags,
            Self {
                format: flags & 0x07,
                kind,
                id,
                payload: take(payload_len)?,
            },
        ))
    }

    pub fn encode_all(records: &[Self]) -> Vec<u8> {
        let mut out = Vec::new();
        for (
            index,
            Self {
                format,
                kind,
                id,
                payload,
            },
        ) in records.iter().enumerate()
        {
            let is_short = payload.len() < 256;
            let flags = [
                (BEGINS, index == 0),
                (ENDS, index + 1 == records.len()),
                (SHORT, is_short),
                (HAS_ID, !id.is_empty()),
            ];
            out.put_u8(
                flags
                    .iter()
                    .filter(|(_, is_set)| *is_set)
                    .fold(*format, |all, (flag, _)| all | flag),
            );
            out.put_uint(kind.len() as u64, 1);
            out.put_uint(payload.len() as u64, if is_short { 1 } else { 4 });
            out.put_uint(id.len() as u64, usize::from(!id.is_empty()));
            out.extend([&kind[..], id, payload].concat());
        }
        out
    }
}
