//! Turns the configuration's text into a [`Config`], with a [`Problem`] for each mistake.
//!
//! The `toml` crate parses the text, and this file walks the result. Serde would stop at the first
//! mistake, whereas the user is to see every one with its line and its fix, and one reader's
//! mistake must not cost the other readers.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::value::{normal_key, suggest, text};
use super::{Config, Device, Problem, ReaderConfig, ReaderKey, as_toml, check_name};
use crate::text::decode_text;

const TOP_KEYS: [&str; 5] = ["reader", "runtime_dir", "allow_users", "pcsc_users", "log"];
const HEADER_FIX: &str = "head each reader with [reader.NAME]";
/// `sun_path` holds 108 bytes, with the final zero.
const MAX_SOCKET_PATH: usize = 107;
/// How much of a bad value or key a message repeats.
const MAX_QUOTED: usize = 80;

/// One `key = value` of a table.
struct Entry<'a> {
    /// The key in its normal spelling.
    key: String,
    /// Where the key begins in the text.
    offset: usize,
    value: &'a DeValue<'a>,
    value_span: Range<usize>,
}

/// The state of one pass over the document.
struct Walk<'a> {
    path: &'a Path,
    line_starts: Vec<usize>,
    config: Config,
    /// Which reader has each device.
    taken: HashMap<Device, String>,
}

pub fn parse(path: &Path, bytes: &[u8]) -> Config {
    let source = match decode_text(bytes) {
        Ok(text) => as_toml(&text),
        Err(error) => {
            let problem = Problem {
                path: path.into(),
                line: 1,
                reader: None,
                message: error.to_string(),
            };
            return Config {
                problems: vec![problem],
                ..Config::default()
            };
        }
    };
    let after_newlines = source.match_indices('\n').map(|(at, _)| at + 1);
    let mut walk = Walk {
        path,
        line_starts: std::iter::once(0).chain(after_newlines).collect(),
        config: Config::default(),
        taken: HashMap::new(),
    };
    let (table, errors) = DeTable::parse_recoverable(&source);
    let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    // Later errors often only follow from the first.
    match errors.iter().min_by_key(|error| start(error)) {
        Some(error) => walk.syntax_error(&source, start(error), error.message()),
        None => walk.top_level(&source, table.get_ref()),
    }

    let mut config = walk.config;
    config.names = names(table.get_ref());
    if !errors.is_empty() {
        // The parser may give up at an error, but the readers below it are still mentioned.
        let names_in = |line| names(DeTable::parse_recoverable(line).0.get_ref());
        let line_by_line = source.lines().flat_map(names_in);
        config.names = without_repeats(config.names.into_iter().chain(line_by_line));
    }
    config.problems.sort_by_key(|problem| problem.line);
    let costs_all_readers = |problem: &Problem| problem.reader.is_none();
    if config.problems.iter().any(costs_all_readers) {
        config.readers.clear();
    }
    config
}

/// What stands under `reader`, in the file's order: each name, its offset and its value.
fn readers<'a>(document: &'a DeTable<'a>) -> Vec<(&'a str, usize, &'a DeValue<'a>)> {
    let mut readers = Vec::new();
    for (key, value) in document {
        if let Some(table) = value.get_ref().as_table()
            && normal_key(key.get_ref()) == "reader"
        {
            for (name, value) in table {
                readers.push((name.get_ref().trim(), name.span().start, value.get_ref()));
            }
        }
    }
    readers.sort_by_key(|(_, at, _)| *at);
    readers
}

/// Lists each valid reader name once, whether or not its table has mistakes.
fn names(document: &DeTable<'_>) -> Vec<String> {
    let tables = readers(document).into_iter();
    let names = tables.filter(|(name, _, value)| value.is_table() && check_name(name).is_ok());
    without_repeats(names.map(|(name, ..)| name.to_owned()))
}

fn without_repeats(names: impl Iterator<Item = String>) -> Vec<String> {
    let mut seen = HashSet::new();
    names.filter(|name| seen.insert(name.clone())).collect()
}

/// Guesses from a line with a syntax error what the user should change.
fn syntax_fix(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’', '„']) {
        "replace the typographic quotes with plain \""
    } else if line.trim_start().starts_with("```") {
        "remove the ``` lines that were pasted with the text"
    } else if line.trim_start().starts_with('[')
        || line.trim_end().ends_with(']') && !line.contains('=')
    {
        "each reader has one table, headed [reader.NAME]"
    } else {
        "write each key once, as key = \"text\", key = 123 or key = true; comments start with #"
    }
}

/// Whether a value is a table or a list of tables, as a header such as `[reader.a.b]` makes.
fn holds_table(value: &DeValue<'_>) -> bool {
    match value.as_array() {
        Some(items) => items.iter().any(|item| item.get_ref().is_table()),
        None => value.is_table(),
    }
}

/// Returns the user's text as a message may repeat it: cut short, and never a secret key.
fn quoted(text: &str) -> String {
    if super::key_file::may_be_a_key(text) {
        return "what may be a key".into();
    }
    match text.char_indices().nth(MAX_QUOTED) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// The table's entries in the file's order.
fn entries<'a>(table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
    let mut entries = Vec::new();
    for (key, value) in table {
        entries.push(Entry {
            key: normal_key(key.get_ref()),
            offset: key.span().start,
            value: value.get_ref(),
            value_span: value.span(),
        });
    }
    entries.sort_by_key(|entry| entry.offset);
    entries
}

impl Walk<'_> {
    fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= offset)
    }

    fn syntax_error(&mut self, source: &str, offset: usize, message: &str) {
        let start = self.line_starts[self.line_of(offset) - 1];
        let fix = syntax_fix(source[start..].lines().next().unwrap_or_default());
        self.problem(offset, None, format!("{message}; {fix}"));
    }

    fn problem(&mut self, offset: usize, reader: Option<&str>, message: String) {
        self.config.problems.push(Problem {
            path: self.path.into(),
            line: self.line_of(offset),
            reader: reader.map(Into::into),
            message,
        });
    }

    fn bad_value(&mut self, source: &str, reader: Option<&str>, entry: &Entry<'_>, fix: &str) {
        let given = quoted(source.get(entry.value_span.clone()).unwrap_or_default());
        let message = format!("{} cannot be {given}: {fix}", entry.key);
        self.problem(entry.offset, reader, message);
    }

    fn unknown_key(&mut self, reader: Option<&str>, entry: &Entry<'_>, fix: &str) {
        let message = format!("unknown key \"{}\": {fix}", quoted(&entry.key));
        self.problem(entry.offset, reader, message);
    }

    /// Reads the keys above the first reader, and then each reader.
    fn top_level(&mut self, source: &str, table: &DeTable<'_>) {
        for entry in entries(table) {
            let value = entry.value;
            let result = match entry.key.as_str() {
                "reader" if value.is_table() => Ok(()),
                "reader" => Err(HEADER_FIX.into()),
                "runtime_dir" => text(value).and_then(|path| {
                    self.config.runtime_dir = absolute(path)?.into();
                    Ok(())
                }),
                "allow_users" => user_names(value).map(|names| self.config.allow_users = names),
                "pcsc_users" => user_names(value).map(|names| self.config.pcsc_users = names),
                "log" => text(value)
                    .and_then(str::parse)
                    .map(|log| self.config.log = log),
                key => {
                    let fix = match ReaderKey::find(key) {
                        Some(_) => "put it under a [reader.NAME] line".into(),
                        None if holds_table(value) => HEADER_FIX.into(),
                        None => suggest(&quoted(key), &TOP_KEYS),
                    };
                    self.unknown_key(None, &entry, &fix);
                    Ok(())
                }
            };
            if let Err(fix) = result {
                self.bad_value(source, None, &entry, &fix);
            }
        }
        let mut seen = HashSet::new();
        for (name, at, value) in readers(table) {
            let header = match (check_name(name), value.as_table()) {
                (_, None) => Err(HEADER_FIX.into()),
                (Err(fix), _) => Err(fix),
                _ if !seen.insert(name) => Err("the name is used twice: rename one".into()),
                (Ok(()), Some(table)) => Ok(table),
            };
            match header {
                Ok(table) => self.reader(source, name, at, &entries(table)),
                Err(fix) => self.problem(at, None, format!("reader {}: {fix}", quoted(name))),
            }
        }
    }

    /// Reads one reader's table, whose name is at offset `at`. The reader is added to the
    /// configuration only if it has no mistake.
    fn reader(&mut self, source: &str, name: &str, at: usize, entries: &[Entry<'_>]) {
        // The keys below such a header may be meant for whichever reader stands above it.
        if let Some(entry) = entries.iter().find(|entry| holds_table(entry.value)) {
            let message = format!(
                "reader {name} has a table \"{}\" inside it: {HEADER_FIX}, and put a name with a dot in quotes",
                quoted(&entry.key)
            );
            return self.problem(entry.offset, None, message);
        }
        let problems_before = self.config.problems.len();
        let find = |key: &str| entries.iter().find(|entry| entry.key == key);
        let device = find("device").and_then(|entry| text(entry.value).ok()?.parse().ok());
        let canonical = device.as_ref().map(Device::canonical);
        let mut reader = match device {
            Some(device) => ReaderConfig::new(name, device),
            None => ReaderConfig::stand_in(name),
        };
        if find("device").is_none() {
            let message = "it has no device: add one, such as device = \"/dev/ttyUSB0\"";
            self.problem(at, Some(name), message.into());
        }
        let mut seen = HashSet::new();
        for entry in entries {
            match ReaderKey::named(&quoted(&entry.key)) {
                Err(_) if TOP_KEYS.contains(&entry.key.as_str()) => {
                    self.unknown_key(Some(name), entry, "put it above the first reader");
                }
                Err(fix) => self.unknown_key(Some(name), entry, &fix),
                Ok(key) if !seen.insert(key.name) => {
                    let message = format!("{} is set twice: keep one", key.name);
                    self.problem(entry.offset, Some(name), message);
                }
                Ok(key) => {
                    if let Err(fix) = (key.read)(&mut reader, entry.value) {
                        self.bad_value(source, Some(name), entry, &fix);
                    }
                }
            }
        }
        if find("baud").is_none() {
            reader.baud = reader.framing.usual_baud();
        }
        let Some(device) = canonical else {
            return;
        };
        if self.config.problems.len() == problems_before {
            match self.objection(&reader, &device) {
                Some((key, message)) => {
                    let at = find(key).map_or(at, |entry| entry.offset);
                    self.problem(at, Some(name), message);
                }
                None => self.config.readers.push(reader),
            }
        }
        // A reader with a mistake keeps its device, or a later one would take its coupler over.
        self.taken.entry(device).or_insert_with(|| name.into());
    }

    /// Says why a reader whose every value is good still cannot be used: the key to blame, and the
    /// message.
    fn objection(&self, reader: &ReaderConfig, device: &Device) -> Option<(&'static str, String)> {
        let socket = self.config.socket_path(&reader.name);
        if let Some((key, fix)) = reader.conflict() {
            Some((key, fix.into()))
        } else if let Some(other) = self.taken.get(device) {
            let fix = "remove one of them, or correct its device";
            Some((
                "device",
                format!("reader {other} already uses {device}: {fix}"),
            ))
        } else if reader.daemon && socket.as_os_str().len() > MAX_SOCKET_PATH {
            let fix = "shorten runtime_dir or the name";
            Some((
                "daemon",
                format!("its socket's path is over {MAX_SOCKET_PATH} bytes: {fix}"),
            ))
        } else {
            None
        }
    }
}

fn absolute(path: &str) -> Result<&str, String> {
    if path.starts_with('/') && !path.contains(crate::text::is_unprintable) {
        Ok(path)
    } else {
        Err("use a full path, such as \"/run/ccid-bridge\"".into())
    }
}

fn user_names(value: &DeValue<'_>) -> Result<Vec<String>, String> {
    let name = |value: &DeValue<'_>| match value.as_integer() {
        Some(uid) if uid.radix() == 10 => Ok(uid.as_str().to_owned()),
        _ => text(value).map(str::to_owned),
    };
    match value.as_array() {
        Some(names) => names.iter().map(|item| name(item.get_ref())).collect(),
        None => name(value).map(|name| vec![name]),
    }
}
