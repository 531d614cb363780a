//! Tells whether a card that is powered again is the one that was powered off.
//!
//! A powered card cannot be swapped unseen, since the next one turns up unpowered. An
//! unpowered card has no such mark. So its ATR and UID are noted before its power goes,
//! and are compared after the next power-on if there is a reason to doubt it.

use bytes::Bytes;

/// PC/SC part 3's GET DATA for the UID. The coupler answers it without asking the card.
pub fn ask_uid(own_class: Option<u8>) -> Bytes {
    vec![own_class.unwrap_or(0xFF), 0xCA, 0x00, 0x00, 0x00].into()
}

/// PC/SC part 3 gives every contactless card an ATR of this form.
pub fn is_contactless(atr: &[u8]) -> bool {
    matches!(atr, [0x3B, 0x80..=0x8F, 0x80, 0x01, ..])
}

/// Why an unpowered card may have been swapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// No notice of a swap could have come: the link is half duplex, or a frame was lost.
    Unwatched,
    /// An insertion notice came. It tells of a new card, or the coupler is repeating itself.
    Announced,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Uid {
    /// The coupler has not been asked, or the exchange failed.
    Unknown,
    /// It is a contact card, or the coupler has refused GET DATA.
    Unavailable,
    Known(Bytes),
}

#[derive(Clone, Debug)]
pub struct Fingerprint {
    pub atr: Bytes,
    uid: Uid,
}

impl Fingerprint {
    pub fn new(atr: Bytes) -> Self {
        let uid = if is_contactless(&atr) {
            Uid::Unknown
        } else {
            Uid::Unavailable
        };
        Self { atr, uid }
    }

    pub fn lacks_uid(&self) -> bool {
        self.uid == Uid::Unknown
    }

    pub fn has_uid(&self) -> bool {
        matches!(self.uid, Uid::Known(_))
    }

    /// Takes the response to `ask_uid`.
    pub fn note_uid(&mut self, response: &[u8]) {
        self.uid = match response {
            [uid @ .., 0x90, 0x00] if !uid.is_empty() => Uid::Known(Bytes::copy_from_slice(uid)),
            _ => Uid::Unavailable,
        };
    }

    /// Whether `found` counts as the same card as the one in this fingerprint.
    pub fn matches(&self, found: &Self, doubt: Doubt) -> bool {
        match (doubt, &self.uid) {
            // After a notice, whatever cannot be confirmed counts as a new card.
            (Doubt::Announced, Uid::Unknown) => false,
            (Doubt::Announced, Uid::Known(_)) => self.atr == found.atr && self.uid == found.uid,
            // With no sign of a swap, only proof counts. A command can change the ATR that
            // the coupler makes up for a card, and a random UID changes by itself.
            (Doubt::Unwatched, Uid::Known(_)) => {
                self.uid == found.uid || (self.uid.is_random() && found.uid.is_random())
            }
            (_, Uid::Unavailable | Uid::Unknown) => self.atr == found.atr,
        }
    }
}

impl Uid {
    /// Whether it has four bytes and begins with 08. ISO 14443-3 keeps such UIDs for cards that
    /// draw a new one whenever the field comes on.
    fn is_random(&self) -> bool {
        matches!(self, Self::Known(uid) if matches!(uid[..], [0x08, _, _, _]))
    }
}
