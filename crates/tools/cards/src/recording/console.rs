//! Turns what `scriptor` and pyscard's `ConsoleCardConnectionObserver` print into a script's lines.
//! Any other line passes unchanged.

use super::Line;
use crate::text::parse_hex;

/// How the lines begin in which `scriptor` talks of itself.
const SCRIPTOR_CHATTER: [&str; 6] = [
    "no reader given:",
    "using given ",
    "using t=",
    "using an unknown protocol",
    "trying t=",
    "reading commands from",
];
const PYSCARD_CHATTER: [&str; 3] = ["connecting to ", "reconnecting to ", "disconnecting from "];
/// pyscard prints this in place of no data.
const NO_DATA: &str = "[]";
/// `scriptor` breaks an answer after so many bytes.
const ROW_LEN: usize = 16;

pub fn translate(lines: Vec<Line>) -> Vec<Line> {
    let is_pyscards =
        |line: &Line| line.text.contains(NO_DATA) || begins_with(&line.text, &PYSCARD_CHATTER);
    let is_from_pyscard = lines.iter().any(is_pyscards);
    let mut script: Vec<Line> = Vec::new();
    // Whether the last line is a full row of an answer, which the next line may continue.
    let mut is_wrapped = false;
    for Line { number, text } in lines {
        if let Some(answer) = text.strip_prefix('<') {
            is_wrapped = is_full_row(answer);
            let answer = plain_answer(answer.trim(), is_from_pyscard);
            script.push(Line::new(number, format!("< {answer}")));
        } else if let Some(answer) = script.last_mut()
            && is_wrapped
            && is_row(&text)
        {
            is_wrapped = is_full_row(&text);
            answer.text.extend([" ", &text]);
        } else if !begins_with(&text, &SCRIPTOR_CHATTER)
            && !begins_with(&text, &PYSCARD_CHATTER)
            && !text.eq_ignore_ascii_case("exit")
        {
            is_wrapped = false;
            push_without_echo(&mut script, Line::new(number, text));
        }
    }
    script
}

fn begins_with(text: &str, beginnings: &[&str]) -> bool {
    let text = text.to_ascii_lowercase();
    beginnings.iter().any(|start| text.starts_with(start))
}

fn is_full_row(text: &str) -> bool {
    parse_hex(text).is_ok_and(|bytes| bytes.len() == ROW_LEN)
}

/// The last row of an answer ends in a remark.
fn is_row(text: &str) -> bool {
    is_full_row(text) || parse_hex(super::without_remark(text)).is_ok() && text.contains(':')
}

fn plain_answer(answer: &str, is_from_pyscard: bool) -> String {
    if let Some((word, atr)) = answer.split_once(':')
        && word.eq_ignore_ascii_case("OK")
    {
        return atr.into();
    }
    let answer = answer.trim_start_matches(NO_DATA);
    // Many programs print a status word as pyscard's examples do, where 90 00 is "90 0".
    let words: Vec<&str> = answer.split_whitespace().collect();
    match words[..] {
        [ref data @ .., sw1, sw2]
            if sw2.len() == 1 && (is_from_pyscard || [sw1, sw2] == ["90", "0"]) =>
        {
            format!("{} {sw1} 0{sw2}", data.join(" "))
        }
        _ => answer.into(),
    }
}

/// `scriptor` echoes each command of its file before it sends it. Only a true echo is dropped,
/// so a command that lacks its `>` is still a mistake.
fn push_without_echo(script: &mut Vec<Line>, line: Line) {
    // The echo of a file with no final line break runs into the command.
    let Some((glued, command)) = line.text.split_once('>') else {
        return script.push(line);
    };
    let is_bare = |line: &&Line| bare(&line.text).is_some();
    let start = script.len() - script.iter().rev().take_while(is_bare).count();
    let echoed = script[start..].iter().map(|line| line.text.as_str());
    let echo: Option<String> = echoed.chain([glued]).map(bare).collect();
    if echo.is_some() && echo == bare(command) {
        script.truncate(start);
        script.push(Line::new(line.number, format!(">{command}")));
    } else {
        script.push(line);
    }
}

/// Returns a command or a part of one in a single spelling, or nothing for any other text.
fn bare(text: &str) -> Option<String> {
    if text.trim().eq_ignore_ascii_case("reset") {
        return Some("reset".into());
    }
    parse_hex(text.trim_end_matches('\\')).ok().map(hex::encode)
}
