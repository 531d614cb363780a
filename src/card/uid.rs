//! The ways in which access-control systems write a UID.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UidFormat {
    #[default]
    Hex,
    Reversed,
    Decimal,
    ReversedDecimal,
    /// The last four bytes in ten digits, as EM4102 tags have printed on them.
    Decimal10,
    /// The last three bytes as a facility code and a card number.
    Wiegand26,
}

impl UidFormat {
    pub const ALL: [Self; 6] = [
        Self::Hex,
        Self::Reversed,
        Self::Decimal,
        Self::ReversedDecimal,
        Self::Decimal10,
        Self::Wiegand26,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hex => "hex",
            Self::Reversed => "reversed",
            Self::Decimal => "decimal",
            Self::ReversedDecimal => "reversed-decimal",
            Self::Decimal10 => "decimal-10",
            Self::Wiegand26 => "wiegand-26",
        }
    }

    /// No UID has more than 16 bytes; of anything longer, a number has the last 16.
    pub fn write(self, uid: &[u8]) -> String {
        let reversed = Vec::from_iter(uid.iter().rev().copied());
        let number = |bytes: &[u8]| {
            bytes
                .iter()
                .fold(0, |number, byte| number << 8 | u128::from(*byte))
        };
        match self {
            Self::Hex => hex::encode_upper(uid),
            Self::Reversed => hex::encode_upper(reversed),
            Self::Decimal => number(uid).to_string(),
            Self::ReversedDecimal => number(&reversed).to_string(),
            Self::Decimal10 => format!("{:010}", number(uid) & 0xFFFF_FFFF),
            Self::Wiegand26 => format!(
                "{:03},{:05}",
                number(uid) >> 16 & 0xFF,
                number(uid) & 0xFFFF
            ),
        }
    }
}
