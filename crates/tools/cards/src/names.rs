//! What the bytes of a storage card's ATR stand for.

/// PIX.SS.
pub fn standard(code: u8) -> Option<&'static str> {
    Some(match code {
        0x01 => "ISO 14443 A, part 1",
        0x02 => "ISO 14443 A, part 2",
        0x03 => "ISO 14443 A, part 3",
        0x05 => "ISO 14443 B, part 1",
        0x06 => "ISO 14443 B, part 2",
        0x07 => "ISO 14443 B, part 3",
        0x09 => "ISO 15693, part 1",
        0x0A => "ISO 15693, part 2",
        0x0B => "ISO 15693, part 3",
        0x0C => "ISO 15693, part 4",
        0x11 => "FeliCa (JIS X 6319-4)",
        0x40 => "low frequency (125 kHz)",
        _ => return None,
    })
}

/// PIX.NN. The codes from FF00 up are SpringCard's own.
pub fn card(code: u16) -> Option<&'static str> {
    Some(match code {
        0x0001 => "MIFARE Classic 1K",
        0x0002 => "MIFARE Classic 4K",
        0x0003 => "MIFARE Ultralight or NTAG",
        0x0006 => "ST SR176",
        0x0007 => "ST SRI, SRIX or SRT",
        0x000A => "Atmel AT88SC0808CRF",
        0x000B => "Atmel AT88SC1616CRF",
        0x000C => "Atmel AT88SC3216CRF",
        0x000D => "Atmel AT88SC6416CRF",
        0x000E => "Infineon SRF55V10P",
        0x000F => "Infineon SRF55V02P",
        0x0010 => "Infineon SRF55V10S",
        0x0011 => "Infineon SRF55V02S",
        0x0012 => "TI Tag-it",
        0x0013 => "ST LRI512",
        0x0014 => "NXP ICODE SLI",
        0x0016 => "NXP ICODE1",
        0x0021 => "ST LRI64",
        0x0024 => "ST LRI12",
        0x0025 => "ST LRI128",
        0x0026 => "MIFARE Mini",
        // SpringCard's chapters on these two swap them; its tables and ELATEC's agree.
        0x002F => "Innovision Jewel",
        0x0030 => "Innovision Topaz",
        0x0034 => "Atmel AT88RF04C",
        0x0035 => "NXP ICODE SL2",
        0x0036 => "MIFARE Plus 2K, level 1",
        0x0037 => "MIFARE Plus 4K, level 1",
        0x0038 => "MIFARE Plus 2K, level 2",
        0x0039 => "MIFARE Plus 4K, level 2",
        // SpringCard gives this to every Type 2 tag of more than 64 bytes.
        0x003A => "MIFARE Ultralight C or NTAG",
        0x003B => "FeliCa",
        0x003D => "MIFARE Ultralight EV1",
        0xFFA0 => "ISO 14443 A card",
        0xFFA1 => "Kovio RF barcode",
        0xFFB0 => "ISO 14443 B card",
        0xFFB1 => "ASK CTS256B",
        0xFFB2 => "ASK CTS512B",
        0xFFB3 => "ST SRI4K",
        0xFFB4 => "ST SRIX512",
        0xFFB5 => "ST SRI512",
        0xFFB6 => "ST SRT512",
        0xFFB7 => "Inside PicoPass or PicoTag",
        0xFFB8 => "Atmel CryptoRF",
        0xFFC0 => "Calypso (Innovatron)",
        0xFFD0 => "ISO 15693 tag",
        0xFFD1 => "EM Microelectronic or LEGIC ISO 15693 tag",
        0xFFD2 => "ST ISO 15693 tag",
        0xFFD3 => "ST ISO 15693 tag with 16-bit addresses",
        0xFFD5 => "Infineon ISO 15693 tag",
        0xFFD6 => "EM4134",
        0xFFFF => "virtual test card",
        _ => return None,
    })
}

/// The cards to which a TWN4 gives historical bytes of its own.
pub fn by_historical_bytes(bytes: &[u8]) -> Option<&'static str> {
    Some(match bytes {
        b"ESCOS100" => "LEGIC prime or advant",
        b"ioProx" => "ioProx",
        [0xA0, 0x13, 0x10, 0x91] => "SLE44xx memory card",
        b"I2C." => "I2C memory card",
        b"\x81Cindy" => "TWN4 virtual card",
        _ => return None,
    })
}
