//! The driver library that belongs to this program. cargo installs only programs, so the program
//! carries the library inside it; build.rs sees to that.

pub const FILE_NAME: &str = "libccid_bridge.so";
pub static CONTENTS: &[u8] = include_bytes!(env!("EMBEDDED_LIBRARY"));
