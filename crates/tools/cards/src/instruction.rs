//! The instructions of the APDUs that the reader answers itself.

pub const LOAD_KEY: u8 = 0x82;
/// PMD841P prints 88; 86 is the standard's, and every firmware takes it.
pub const AUTHENTICATE: u8 = 0x86;
pub const READ: u8 = 0xB0;
pub const ENVELOPE: u8 = 0xC2;
pub const GET_DATA: u8 = 0xCA;
pub const UPDATE: u8 = 0xD6;
pub const CLASSIC_READ: u8 = 0xF3;
pub const CLASSIC_WRITE: u8 = 0xF4;
pub const VALUE: u8 = 0xF5;
pub const SLOT_CONTROL: u8 = 0xFB;
pub const ENCAPSULATE: u8 = 0xFE;
