//! Turns what `ccid-bridge trace --show apdu` prints into the lines of one card's script.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use anyhow::{Result, bail, ensure};
use regex_lite::Regex;

use super::{Line, MUTE, NO_STATUS};

/// The time of day, the milliseconds since the line before, and the entry.
static ENTRY: LazyLock<Regex> = LazyLock::new(|| regex(r"^\d\d:\d\d:\d\d\.\d+ \+[\d.]+ ([<>-].*)"));
/// A command for a slot, or its reply. In the ASCII framing a reply names no slot, and neither has a `#`.
static FRAME: LazyLock<Regex> = LazyLock::new(|| {
    regex(concat!(
        r"^(?<arrow>[<>]) (?<kind>\w+)(?<tag> slot (?<slot>\d+)(?: #\w\w)?)?",
        r"(?<state>, [^:]*)?(?::(?<data>[^#]*))?(?:#.*)?$"
    ))
});
static LOSS: LazyLock<Regex> = LazyLock::new(|| regex(r"^- \d+ lines? lost"));

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the patterns are constant")
}

/// An APDU or a power-on.
struct Exchange {
    slot: u8,
    /// Its reply repeats this slot and sequence number.
    tag: String,
    number: usize,
    /// A power-on has none.
    apdu: Option<String>,
    answer: Option<Line>,
}

/// Returns the line in lower case and with single spaces, if `trace` has printed it on either stream.
pub fn recognize(line: &str) -> Option<String> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let line = words.join(" ").to_ascii_lowercase();
    let is_ours =
        line.starts_with("ccid-bridge: ") || ENTRY.is_match(&line) || LOSS.is_match(&line);
    is_ours.then_some(line)
}

/// If the trace has APDUs for several slots, those of `slot` are taken.
pub fn translate(lines: &[Line], slot: u8) -> Result<Vec<Line>> {
    let exchanges = exchanges(lines)?;
    let apdus = exchanges.iter().filter(|exchange| exchange.apdu.is_some());
    let used: BTreeSet<u8> = apdus.map(|exchange| exchange.slot).collect();
    let slot = match used.first() {
        Some(&only) if used.len() == 1 => only,
        Some(_) if !used.contains(&slot) => {
            bail!("the trace has APDUs for the slots {used:?}; insert the card in one of them")
        }
        _ => slot,
    };
    let mut script = Vec::new();
    for exchange in exchanges {
        let number = exchange.number;
        match (exchange.apdu, exchange.answer) {
            _ if exchange.slot != slot => {}
            (None, None) => {}
            (None, Some(atr)) if script.is_empty() => {
                script.push(Line::new(atr.number, format!("atr {}", atr.text)));
            }
            (apdu, answer) => {
                let command = apdu.as_deref().unwrap_or("reset");
                script.push(Line::new(number, format!("> {command}")));
                script.push(match answer {
                    Some(line) => Line::new(line.number, format!("< {} : {NO_STATUS}", line.text)),
                    None => Line::new(number, format!("< {MUTE}")),
                });
            }
        }
    }
    Ok(script)
}

fn exchanges(lines: &[Line]) -> Result<Vec<Exchange>> {
    let mut exchanges: Vec<Exchange> = Vec::new();
    // A coupler has one command at a time, so only the last exchange can still get its answer.
    let mut is_open = false;
    for Line { number, text } in lines {
        ensure!(
            !LOSS.is_match(text),
            "line {number}: the trace has lost lines here; record it again, into a file"
        );
        let entry = ENTRY.captures(text).and_then(|line| line.get(1));
        let Some(frame) = entry.and_then(|entry| FRAME.captures(entry.as_str())) else {
            continue;
        };
        let part = |name| frame.name(name).map_or("", |part| part.as_str());
        let data = || {
            ensure!(
                !part("data").contains('('),
                "line {number}: the trace hides this data; record it with --show apdu"
            );
            Ok(part("data").trim().to_owned())
        };
        match (part("arrow"), part("kind"), part("slot").parse()) {
            (">", kind @ ("xfrblock" | "iccpoweron"), Ok(slot)) => {
                is_open = true;
                exchanges.push(Exchange {
                    slot,
                    tag: part("tag").into(),
                    number: *number,
                    apdu: (kind == "xfrblock").then(data).transpose()?,
                    answer: None,
                });
            }
            (">", _, Ok(_)) => is_open = false,
            ("<", "datablock", _) => {
                let is_answer = !["failed", "time extension"]
                    .iter()
                    .any(|word| part("state").contains(word));
                if let Some(asked) = exchanges.last_mut()
                    && is_open
                    && is_answer
                    && ["", &asked.tag].contains(&part("tag"))
                {
                    is_open = false;
                    asked.answer = Some(Line::new(*number, data()?));
                }
            }
            _ => {}
        }
    }
    Ok(exchanges)
}
