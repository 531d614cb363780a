//! Text at the program's edges. It reads files and hexadecimal as users really save and type them.
//! It also makes text from outside, such as a coupler's name, safe to show in a terminal or a log.

mod decode;

pub use decode::{
    MAX_FILE_LEN, NotText, characters, decode_any, decode_text, open_regular, read_limited,
};

/// Replaces whatever could move a cursor, forge a log line or reorder text
/// with a visible escape.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Escapes the unprintable characters in encoded JSON, and leaves its value the same. Encoders
/// escape only ASCII's controls, and a terminal obeys more.
pub fn printable_json(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for c in json.chars() {
        if c > '~' && is_unprintable(c) {
            shown += &format!("\\u{:04x}", u32::from(c));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Whether `c` is a control character, a line or paragraph separator, or a direction override.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Gives a count with its noun, as in "1 slot" and "2 slots".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Bytes as the manuals print them: `3B 8F 80`.
pub fn spaced_hex(bytes: &[u8]) -> String {
    let pairs: Vec<String> = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
    pairs.join(" ")
}

/// Reads bytes as people type them: in either case, with or without `0x`, and
/// run together or parted by spaces, colons, commas or dashes.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    for group in text.split(|c: char| c.is_whitespace() || ":,-".contains(c)) {
        let prefixed = group
            .strip_prefix("0x")
            .or_else(|| group.strip_prefix("0X"));
        let digits = prefixed
            .filter(|digits| !digits.is_empty())
            .unwrap_or(group);
        let Ok(decoded) = hex::decode(digits) else {
            let group = printable(group);
            return Err(format!(
                "\"{group}\" is not hexadecimal with two digits a byte"
            ));
        };
        bytes.extend(decoded);
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_is_read_in_every_usual_spelling() {
        for text in [
            "FFca00",
            " ff CA\t00 ",
            "FF:CA:00",
            "0xFF, 0XCA, 0x00",
            "0xffca00",
        ] {
            assert_eq!(parse_hex(text).unwrap(), [0xFF, 0xCA, 0x00]);
        }
        for text in ["F FCA", "FG", "0x", "é"] {
            assert!(parse_hex(text).is_err(), "{text}");
        }
    }

    #[test]
    fn terminal_escapes_and_line_breaks_become_visible() {
        assert_eq!(
            printable("a\x1b[2J\nb\u{202e}é%s"),
            "a\\u{1b}[2J\\nb\\u{202e}é%s"
        );
    }
}
