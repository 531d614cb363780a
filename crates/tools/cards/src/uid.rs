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
    /// The first four bytes reversed, as many door readers send them in 34 bits.
    ReversedDecimal10,
    /// The first three bytes reversed, as many door readers send them in 26 bits.
    ReversedWiegand26,
}

impl UidFormat {
    pub const ALL: [Self; 8] = [
        Self::Hex,
        Self::Reversed,
        Self::Decimal,
        Self::ReversedDecimal,
        Self::Decimal10,
        Self::Wiegand26,
        Self::ReversedDecimal10,
        Self::ReversedWiegand26,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hex => "hex",
            Self::Reversed => "reversed",
            Self::Decimal => "decimal",
            Self::ReversedDecimal => "reversed-decimal",
            Self::Decimal10 => "decimal-10",
            Self::Wiegand26 => "wiegand-26",
            Self::ReversedDecimal10 => "reversed-decimal-10",
            Self::ReversedWiegand26 => "reversed-wiegand-26",
        }
    }

    /// How many bytes of a UID it has room for, if that is not all.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Hex | Self::Reversed | Self::Decimal | Self::ReversedDecimal => None,
            Self::Decimal10 | Self::ReversedDecimal10 => Some(4),
            Self::Wiegand26 | Self::ReversedWiegand26 => Some(3),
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
            Self::ReversedDecimal10 => Self::Decimal10.write(&reversed),
            Self::ReversedWiegand26 => Self::Wiegand26.write(&reversed),
        }
    }
}
