//! The values of the `framing` setting: one of SpringCard's framings, or the uFR's own protocol.
//! The value decides whether a serial or TCP link needs a translator.

use super::ufr;
use crate::proto::Framing;
use crate::session::DEFAULT_BAUD;

/// What the device on a serial or TCP link speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Ccid(Framing),
    Ufr,
}

impl Protocol {
    pub const ALL: [Self; 4] = [
        Self::Ccid(Framing::Binary),
        Self::Ccid(Framing::Ascii),
        Self::Ccid(Framing::Tcp),
        Self::Ufr,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ccid(framing) => framing.name(),
            Self::Ufr => "ufr",
        }
    }

    /// Whether the device itself speaks CCID, and so has USB's ids and duplex modes.
    pub fn is_ccid(self) -> bool {
        matches!(self, Self::Ccid(_))
    }

    pub fn usual_baud(self) -> u32 {
        match self {
            Self::Ccid(_) => DEFAULT_BAUD,
            Self::Ufr => ufr::BAUDS[0],
        }
    }

    /// The framing that the session uses. Towards a translator, that is always TCP's.
    pub fn session_framing(self) -> Framing {
        match self {
            Self::Ccid(framing) => framing,
            Self::Ufr => Framing::Tcp,
        }
    }
}

impl PartialEq<Framing> for Protocol {
    fn eq(&self, framing: &Framing) -> bool {
        *self == Self::Ccid(*framing)
    }
}
