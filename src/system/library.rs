//! The driver library that belongs to this program. cargo installs only
//! programs, so a release build carries it inside; build.rs sees to that.

use std::borrow::Cow;

use anyhow::Result;

pub const FILE_NAME: &str = "libccid_bridge.so";

#[cfg(embedded_library)]
pub fn contents() -> Result<Cow<'static, [u8]>> {
    Ok(Cow::Borrowed(include_bytes!(env!("EMBEDDED_LIBRARY"))))
}

/// A debug build saves the second compilation, and works only where cargo left it.
#[cfg(not(embedded_library))]
pub fn contents() -> Result<Cow<'static, [u8]>> {
    let folder = std::env::current_exe()?.with_file_name("deps");
    let path = folder.join(FILE_NAME);
    std::fs::read(&path).map(Cow::Owned).map_err(|error| {
        let path = path.display();
        anyhow::anyhow!("cannot read {path}: {error}; only a release build carries its library")
    })
}
