//! Reads the file that holds a coupler's AES key, without leaving a copy of the key in memory, and
//! prepares an authentication with it. The format of the file is `Key::parse`'s business.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::proto::{Authentication, Key, KeyError, Nonce, wiping_stack};
use crate::text::open_regular;

/// The folder beside the configuration in which `add --key-file` puts key files.
pub const FOLDER: &str = "keys";
const MAX_LEN: usize = 4096;

pub fn load(path: &Path) -> io::Result<Key> {
    read(open_regular(path)?)
}

pub fn read(source: impl Read) -> io::Result<Key> {
    // The buffer has room to spare, since growing it would leave a copy behind.
    let mut text = Zeroizing::new(Vec::with_capacity(2 * MAX_LEN));
    if source.take(MAX_LEN as u64 + 1).read_to_end(&mut text)? > MAX_LEN {
        return Err(io::Error::new(
            ErrorKind::InvalidData,
            "it is larger than the limit of 4 KiB",
        ));
    }
    let key = wiping_stack(|| Key::parse(&text));
    key.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

/// Prepares one authentication, with a nonce from the system's random source.
pub fn authentication(key: &Key) -> io::Result<Authentication> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut *nonce)
        .map_err(|error| io::Error::other(format!("there are no random numbers: {error}")))?;
    Ok(Authentication::new(key, nonce))
}

/// Whether text that was meant to be something else may be a key, or one mistyped,
/// and so must not be repeated in a message.
pub fn may_be_a_key(text: &str) -> bool {
    matches!(
        Key::parse(text.as_bytes()),
        Ok(_) | Err(KeyError::Length(24..))
    )
}
