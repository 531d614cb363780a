//! The list of known ATRs that comes with pcsc-tools.

use regex_lite::Regex;

use crate::text::spaced_hex;

/// Each entry is a regular expression for an ATR, then lines of description that begin with a tab.
pub fn describe(list: &str, atr: &[u8]) -> Vec<String> {
    let (atr, mut is_match, mut found) = (spaced_hex(atr), false, Vec::new());
    for line in list.lines().filter(|line| !line.starts_with('#')) {
        match line.strip_prefix('\t') {
            Some(description) => found.extend(is_match.then(|| description.trim().to_owned())),
            None => is_match = matches(line.trim(), &atr),
        }
    }
    found
}

fn matches(pattern: &str, atr: &str) -> bool {
    // Few have wildcards, and compiling thousands would take a while.
    match pattern.contains(|c: char| !c.is_ascii_hexdigit() && c != ' ') {
        true => Regex::new(&format!("(?i)^(?:{pattern})$")).is_ok_and(|it| it.is_match(atr)),
        false => pattern.eq_ignore_ascii_case(atr),
    }
}
