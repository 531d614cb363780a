//! A recorded exchange with a card: what `ccid-bridge apdu` prints, as text or as JSON.
//! What other programs print is first turned into such lines, by `console` and `trace`.

mod console;
mod trace;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;

use super::script::APDU_HEADER_LEN;
use super::without_comment;
use crate::text::parse_hex;

const ATR_LENS: std::ops::RangeInclusive<usize> = 2..=33;
const UID_LENS: std::ops::RangeInclusive<usize> = 1..=10;
/// Each stands for one byte of any value.
const ANY_BYTE: [&str; 4] = ["..", "??", "XX", "xx"];
/// How `apdu` explains an answer that is too short to have a status word.
const NO_STATUS: &str = "no status";
/// Stands in place of an answer that never came.
const MUTE: &str = "mute";

/// A line of the file, with its number for messages.
struct Line {
    number: usize,
    text: String,
}

impl Line {
    fn new(number: usize, text: impl Into<String>) -> Self {
        let text = text.into();
        Self { number, text }
    }
}

/// The APDUs that one line stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    bytes: Vec<Option<u8>>,
    /// Whether any further bytes may follow.
    is_open: bool,
}

impl Pattern {
    fn parse(text: &str) -> Result<Self> {
        let (head, is_open) = text
            .strip_suffix('*')
            .map_or((text, false), |it| (it, true));
        // A byte varies if it differs between two ways of filling the gaps.
        let filled = |with: &str| {
            let fill = |text: String, mark: &&str| text.replace(mark, &format!(" {with} "));
            hex(&ANY_BYTE.iter().fold(head.into(), fill))
        };
        let pairs = filled("00")?.into_iter().zip(filled("FF")?);
        let bytes = Vec::from_iter(pairs.map(|(low, high)| (low == high).then_some(low)));
        ensure!(
            is_open || bytes.len() >= APDU_HEADER_LEN,
            "an APDU has at least {APDU_HEADER_LEN} bytes, and this has {}",
            bytes.len()
        );
        Ok(Self { bytes, is_open })
    }

    pub fn matches(&self, apdu: &[u8]) -> bool {
        let agrees = |(wanted, byte): (&Option<u8>, &u8)| wanted.is_none_or(|it| it == *byte);
        let len = self.bytes.len();
        (apdu.len() == len || self.is_open && apdu.len() > len)
            && self.bytes.iter().zip(apdu).all(agrees)
    }

    /// The bytes before the first that varies.
    pub fn start(&self) -> Vec<u8> {
        self.bytes.iter().map_while(|byte| *byte).collect()
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let word = |byte: &Option<u8>| byte.map_or("..".into(), |it| format!("{it:02X}"));
        let words = self.bytes.iter().map(word);
        let words = words.chain(self.is_open.then(|| "*".into()));
        f.write_str(&Vec::from_iter(words).join(" "))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub line: usize,
    /// `None` for a reset, whose answer is the ATR.
    pub command: Option<Pattern>,
    /// `None` if the card stays mute.
    pub answer: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recording {
    pub atr: Option<Vec<u8>>,
    pub uid: Option<Vec<u8>>,
    pub steps: Vec<Step>,
}

#[derive(Deserialize)]
struct JsonLine {
    command: String,
    atr: Option<String>,
    #[serde(default)]
    data: String,
    status: Option<String>,
}

fn hex(text: &str) -> Result<Vec<u8>> {
    parse_hex(text).map_err(|error| anyhow!(error))
}

fn sized(what: &str, lens: std::ops::RangeInclusive<usize>, text: &str) -> Result<Vec<u8>> {
    let (bytes, least, most) = (hex(text)?, lens.start(), lens.end());
    ensure!(
        lens.contains(&bytes.len()),
        "{what} has {least} to {most} bytes, and this has {}",
        bytes.len()
    );
    Ok(bytes)
}

fn without_remark(answer: &str) -> &str {
    // Colons may also part the bytes.
    let is_remark = |(at, _): &(usize, &str)| {
        answer[..*at].ends_with(char::is_whitespace)
            || answer[at + 1..].starts_with(char::is_whitespace)
    };
    let remark = answer.match_indices(':').find(is_remark);
    remark.map_or(answer, |(at, _)| &answer[..at])
}

/// Returns the lines that matter, in the script's own form, whichever program printed them.
fn script_lines(text: &str, slot: u8) -> Result<Vec<Line>> {
    let mut traced = Vec::new();
    let mut others = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        // In a trace, # also marks a sequence number.
        if let Some(line) = trace::recognize(line) {
            traced.push(Line::new(number, line));
        } else if !without_comment(line).is_empty() {
            others.push(Line::new(number, without_comment(line)));
        }
    }
    let mut lines = console::translate(others);
    lines.extend(trace::translate(&traced, slot)?);
    lines.sort_by_key(|line| line.number);
    Ok(lines)
}

impl Step {
    fn asking(line: usize, text: &str) -> Result<Self> {
        let is_reset = text.eq_ignore_ascii_case("reset");
        Ok(Self {
            line,
            command: (!is_reset).then(|| Pattern::parse(text)).transpose()?,
            answer: None,
        })
    }

    fn answered(self, text: &str) -> Result<Self> {
        let bytes = without_remark(text);
        if self.command.is_some() && bytes.trim().eq_ignore_ascii_case(MUTE) {
            return Ok(self);
        }
        ensure!(
            !ANY_BYTE.iter().any(|mark| bytes.contains(mark)) && !bytes.contains('*'),
            "only a command may have bytes that vary"
        );
        let answer = match self.command {
            Some(_) => hex(bytes)?,
            None => sized("an ATR", ATR_LENS, bytes)?,
        };
        ensure!(
            answer.len() >= 2 || text.ends_with(NO_STATUS),
            "an answer ends in the two bytes of a status word, such as 90 00"
        );
        let answer = Some(answer);
        Ok(Self { answer, ..self })
    }

    fn from_json(line: usize, text: &str) -> Result<Self> {
        let json: JsonLine = serde_json::from_str(text).context("it is not from `apdu --json`")?;
        let answer = (json.atr)
            .or(json.status.map(|status| json.data + &status))
            .context("it has no \"status\"")?;
        Self::asking(line, &json.command)?.answered(&format!("{answer} : {NO_STATUS}"))
    }
}

impl Recording {
    /// `slot` chooses the card in a trace of several slots.
    pub fn parse(text: &str, slot: u8) -> Result<Self> {
        let (mut recording, mut asked) = (Self::default(), None::<Step>);
        let unanswered = |step: Step| anyhow!("line {}: no answer (<) follows it", step.line);
        for Line { number, text: line } in script_lines(text, slot)? {
            if let Some(step) = asked.take_if(|_| line.starts_with(['>', '{'])) {
                return Err(unanswered(step));
            }
            let taken = recording.take(number, &line, &mut asked);
            taken.with_context(|| format!("line {number}"))?;
        }
        if let Some(step) = asked {
            return Err(unanswered(step));
        }
        ensure!(
            recording != Self::default(),
            "it holds no exchange, ATR or UID"
        );
        Ok(recording)
    }

    fn take(&mut self, number: usize, line: &str, asked: &mut Option<Step>) -> Result<()> {
        let value_of = |key: &str| {
            let (word, rest) = line.split_at_checked(key.len())?;
            let value = rest.trim_start().trim_start_matches([':', '=']);
            word.eq_ignore_ascii_case(key).then_some(value)
        };
        if let Some(command) = line.strip_prefix('>') {
            *asked = Some(Step::asking(number, command.trim())?);
        } else if let Some(answer) = line.strip_prefix('<') {
            let step = asked.take().context("no command (>) comes before it")?;
            self.steps.push(step.answered(answer)?);
        } else if line.starts_with('{') {
            self.steps.push(Step::from_json(number, line)?);
        } else if let Some(atr) = value_of("atr") {
            let earlier = self.atr.replace(sized("an ATR", ATR_LENS, atr)?);
            ensure!(earlier.is_none(), "the ATR is given twice");
        } else if let Some(uid) = value_of("uid") {
            let earlier = self.uid.replace(sized("a UID", UID_LENS, uid)?);
            ensure!(earlier.is_none(), "the UID is given twice");
        } else {
            bail!("a line begins with > for a command, < for its answer, atr, uid or #");
        }
        Ok(())
    }
}
