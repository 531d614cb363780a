//! Reads a text file as editors really save it: in UTF-8 or UTF-16, and with any line ending.
//! `encoding_rs` does the decoding. The file may be read inside pcscd, so reading never blocks on a
//! FIFO or a device, and its size is limited.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use encoding_rs::UTF_8;
use nix::fcntl::OFlag;
use zeroize::Zeroizing;

pub const MAX_FILE_LEN: u64 = 1 << 20;

/// Opens a file for reading, unless it is not a regular file. Any other kind could hang pcscd.
pub fn open_regular(path: &Path) -> io::Result<File> {
    // Opening a FIFO would block.
    let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(flags.bits())
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    Ok(file)
}

/// Reads a regular file of at most 1 MiB.
pub fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let file = open_regular(path)?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        return Err(io::Error::other("it is larger than the limit of 1 MiB"));
    }
    Ok(bytes)
}

/// The error for a file with zero bytes. No text has any, but UTF-16 is full of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it has zero bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")]
pub struct NotText;

/// Decodes UTF-8, or UTF-16 that begins with its mark. Bytes of a legacy code page become U+FFFD:
/// harmless in a comment, and refused in a value, where a guess could be wrong.
/// The result leaves no copy behind, so the bytes may be a secret.
pub fn characters(bytes: &[u8]) -> Zeroizing<String> {
    let mut decoder = UTF_8.new_decoder();
    let room = decoder.max_utf8_buffer_length(bytes.len());
    let mut text = Zeroizing::new(String::with_capacity(room.unwrap_or_default()));
    // With that much room, the decoder takes all of the input.
    let _ = decoder.decode_to_string(bytes, &mut text, true);
    text
}

/// Gives a file's text with every line ending in `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode_any(bytes)?;
    if text.contains('\0') {
        return Err(NotText);
    }
    Ok(text)
}

/// Decodes like `decode_text`, but allows zero bytes, for a file that may turn out to be binary.
pub fn decode_any(bytes: &[u8]) -> Result<String, NotText> {
    if begins_as_unmarked_utf16(bytes) {
        return Err(NotText);
    }
    // Old tools end a file with Ctrl-Z, and joining files leaves marks inside.
    Ok(characters(bytes)
        .trim_end_matches(['\u{1a}', '\0'])
        .replace('\u{feff}', "")
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// Whether the file begins like UTF-16 with no byte-order mark. It would otherwise pass for binary.
fn begins_as_unmarked_utf16(bytes: &[u8]) -> bool {
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let is_character = |pair: &[u8]| pair.contains(&0) && pair.iter().any(is_text);
    let head = bytes.first_chunk::<32>();
    head.is_some_and(|head| head.chunks(2).all(is_character))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_without_a_mark_is_taken_neither_for_text_nor_for_binary() {
        let text = "FFFFFFFFFFFF\r\nA0A1A2A3A4A5\r\n";
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let file: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(decode_text(&file), Err(NotText));
            assert_eq!(decode_any(&file), Err(NotText));
            let marked = [&order(0xFEFF), &file[..]].concat();
            assert_eq!(decode_text(&marked).unwrap(), text.replace('\r', ""));
            assert_eq!(decode_any(&marked), decode_text(&marked));
        }
        assert!(decode_any(&[0; 64]).is_ok());
    }
}
