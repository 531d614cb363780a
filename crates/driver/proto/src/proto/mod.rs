//! The protocol of SpringCard's PMD15282 as types, in both directions. It is USB's CCID, carried
//! over a serial line or TCP. Section numbers throughout the crate refer to that document.
//!
//! `framing` turns bytes into a [`Block`], and `message` turns a block into a [`Command`] or a
//! [`Message`]. This module knows what bytes mean; `session` decides when to send them.
//!
//! The codecs are written here because the framings are SpringCard's own, which no crate has.

mod authentication;
mod blinding;
mod block;
mod bulk;
mod channel;
mod control;
mod descriptor;
mod escapes;
mod framing;
mod generation;
mod key;
mod message;
mod notify;

pub use authentication::{AUTHENTICATE, Authentication, KeyId, Nonce};
pub use blinding::{Blinding, Effect, is_success};
pub use block::{Block, Endpoint, FrameError, Side};
pub use bulk::{BulkCommand, BulkReply, CardStatus, Op, Outcome, ReplyKind, SlotError, Tag};
pub use channel::{Channel, SEAL_OVERHEAD, SEALED_DATA_MAX};
pub use control::{DescriptorId, Duplex, LinkStatus, RunState, SetConfiguration, StartFlag};
pub use descriptor::{
    Capabilities, DescriptorError, DeviceDescriptor, Identity, parse_string_descriptor,
};
pub use escapes::{
    ASK_MANUAL_SLOTS, Escapes, ManualSlots, ask_class, class_in_answer, holds_a_key, in_own_class,
    in_usual_class, is_about_the_link, is_slot_control,
};
pub use framing::{Decoded, Decoder, Framing, NAK};
pub use generation::{
    ASK_SLOT_COUNT, Generation, SPRINGCORE_BAUDS, SPRINGCORE_SERIAL_DATA_MAX, slot_count,
    switch_baud,
};
pub use key::{Key, KeyError, KeyRole, wiping_stack};
pub use message::{Command, Message};
pub use notify::{Notification, SlotChange};

/// The length of a CCID header, which dwMaxCCIDMessageLength includes.
pub const HEADER_LEN: usize = 10;
/// The data bytes that a block may carry unless the descriptor allows more (§2.3.1).
pub const SHORT_DATA_MAX: usize = 262;
/// The longest extended APDU: header, three-byte Lc, 65,535 bytes, two-byte Le.
pub const EXTENDED_DATA_MAX: usize = 65_544;
/// The most slots that one coupler may have.
pub const MAX_SLOTS: usize = 16;
/// The longest ATR of ISO 7816-3, and the size of pcscd's buffer for one.
pub const MAX_ATR_LEN: usize = 33;
/// What a serial coupler prints when it starts (§2.6.3).
pub const STARTUP_STRING: &[u8; 4] = b"K663";

/// The checksum of the binary framing, of an ATR and of a UID.
pub fn xor(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum ^ byte)
}
