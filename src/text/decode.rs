//! Reads a text file as editors really save it.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use nix::fcntl::OFlag;

pub const MAX_FILE_LEN: u64 = 1 << 20;

/// Anything but a regular file could hang pcscd.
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
    let (file, mut bytes) = (open_regular(path)?, Vec::new());
    if file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_LEN {
        return Err(io::Error::other("it is larger than the limit of 1 MiB"));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, marked or not, and makes every line end in `\n`.
/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and
/// refused in a value, where a guess could be wrong.
pub fn decode(bytes: &[u8]) -> String {
    // A file starts with ASCII, so a zero byte there gives UTF-16 away.
    let unmarked = match bytes {
        [1..=0xFF, 0, ..] => UTF_16LE,
        [0, 1..=0xFF, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, _, _) = unmarked.decode(bytes);
    // Old tools end a file with Ctrl-Z, and joining files leaves marks inside.
    text.trim_end_matches(['\u{1a}', '\0'])
        .replace('\u{feff}', "")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
