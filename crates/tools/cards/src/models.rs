//! NXP's Type 2 tags. The maps are as Proxmark3, Flipper Zero and nfcpy have them.

/// What keeps strangers from a tag's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    None,
    /// Four bytes. The settings are in this page and the next; the password and its acknowledgement follow.
    Password(usize),
    TripleDes,
    Aes,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Model {
    pub name: &'static str,
    /// Of the answer to GET_VERSION: the product type, the major and minor versions, and the size.
    version: Option<[u8; 4]>,
    /// Those that can be read in the first sector.
    pub pages: usize,
    /// The first page after the user's.
    pub user_end: usize,
    pub lock: Lock,
    /// The size byte of its capability container.
    pub capacity: u8,
    /// The lock control TLV that it is formatted with.
    pub lock_tlv: &'static [u8],
    pub has_more_sectors: bool,
}

macro_rules! models {
    ($($name:literal $version:expr, $pages:literal, $user_end:literal, $lock:expr, $capacity:literal, $tlv:expr, $more:literal;)+) => {{
        use Lock::{Aes, Password, TripleDes};
        &[$(Model {
            name: $name,
            version: $version,
            pages: $pages,
            user_end: $user_end,
            lock: $lock,
            capacity: $capacity,
            lock_tlv: &$tlv,
            has_more_sectors: $more,
        }),+]
    }};
}

/// Of two with one size, the first is the likelier. An NTAG I2C is taken to end where its pages first have a gap.
pub static MODELS: &[Model] = models! {
    "Ultralight"                None,                       16,  16, Lock::None,    0x06, [], false;
    "Ultralight EV1 or NTAG210" None,                       20,  16, Password(16),  0x06, [], false;
    "Ultralight EV1 or NTAG212" None,                       41,  36, Password(37),  0x10, [1, 3, 0x90, 0x0A, 0x34], false;
    "NTAG203"                   None,                       42,  40, Lock::None,    0x12, [1, 3, 0xA0, 0x10, 0x44], false;
    "Ultralight C"              None,                       44,  40, TripleDes,     0x12, [1, 3, 0xA0, 0x10, 0x44], false;
    "NTAG213"                   Some([4, 1, 0, 0x0F]),      45,  40, Password(41),  0x12, [1, 3, 0xA0, 0x0C, 0x34], false;
    "NTAG215"                   Some([4, 1, 0, 0x11]),     135, 130, Password(131), 0x3E, [], false;
    "NTAG216"                   Some([4, 1, 0, 0x13]),     231, 226, Password(227), 0x6D, [], false;
    "Ultralight EV1 (MF0UL11)"  Some([3, 1, 0, 0x0B]),      20,  16, Password(16),  0x06, [], false;
    "Ultralight EV1 (MF0UL21)"  Some([3, 1, 0, 0x0E]),      41,  36, Password(37),  0x10, [1, 3, 0x90, 0x0A, 0x34], false;
    "NTAG210"                   Some([4, 1, 0, 0x0B]),      20,  16, Password(16),  0x06, [], false;
    "NTAG212"                   Some([4, 1, 0, 0x0E]),      41,  36, Password(37),  0x10, [1, 3, 0x90, 0x0A, 0x34], false;
    "Ultralight AES"            Some([3, 4, 0, 0x0F]),      46,  40, Aes,           0x12, [], false;
    "NTAG I2C 1K"               Some([4, 2, 1, 0x13]),     227, 226, Lock::None,    0x6D, [], false;
    "NTAG I2C 2K"               Some([4, 2, 1, 0x15]),     256, 256, Lock::None,    0xEA, [], true;
    "NTAG I2C plus 1K"          Some([4, 2, 2, 0x13]),     234, 226, Password(227), 0x6D, [], false;
    "NTAG I2C plus 2K"          Some([4, 2, 2, 0x15]),     234, 226, Password(227), 0x6D, [], true;
};

/// Those that a size can stand for. The rest are known by their version only.
const BY_SIZE: usize = 8;

impl Model {
    pub fn of_version(version: &[u8]) -> Option<&'static Self> {
        let [0x00, 0x04, kind, _, major, minor, size, _] = *version else {
            return None;
        };
        MODELS
            .iter()
            .find(|model| model.version == Some([kind, major, minor, size]))
    }

    pub fn of_size(pages: usize) -> Option<&'static Self> {
        MODELS[..BY_SIZE].iter().find(|model| model.pages == pages)
    }

    /// The smallest.
    pub fn of_capacity(capacity: u8) -> Option<&'static Self> {
        MODELS[..BY_SIZE]
            .iter()
            .find(|model| model.capacity == capacity)
    }

    /// The first page of its settings, if they can turn a mirror on. An Ultralight EV1 that
    /// is known only by its size has zeros where an NTAG names the mirror's page.
    pub fn mirror_settings(&self) -> Option<usize> {
        match (self.version, self.lock) {
            (None | Some([4, 1, ..]), Lock::Password(page)) => Some(page),
            _ => None,
        }
    }

    /// An NTAG213, 215 or 216.
    pub fn mirrors_counter(&self) -> bool {
        matches!(self.version, Some([4, 1, _, 0x0F | 0x11 | 0x13]))
    }

    pub fn ultralight_c() -> &'static Self {
        &MODELS[4]
    }
}
