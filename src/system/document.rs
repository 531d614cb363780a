//! Edits the text of a configuration file, as `check` reads it, and keeps its comments and layout.

pub mod edit;
mod seal;

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use toml::de::{DeString, DeTable, DeValue};
use toml::{Spanned, Value};

use super::files;
use crate::config::{self, Config, normal_key};
use crate::text;

pub const STARTING_CONFIG: &str = include_str!("../../config/config.toml");

/// A table's keys, in order.
pub type Table = Vec<(String, toml::Value)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Document {
    path: PathBuf,
    text: String,
    /// Whether U+FFFD in the text may stand for a character of a legacy code page.
    is_lossy: bool,
}

impl Document {
    /// A missing file reads as the starting configuration.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = files::unless_missing(text::read_limited(path))
            .map_err(|error| files::failure("read", path, &error))?
            .unwrap_or(STARTING_CONFIG.into());
        let text =
            text::decode_text(&bytes).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            text: config::as_toml(&text),
            is_lossy: str::from_utf8(&bytes).is_err(),
        })
    }

    pub fn empty() -> Self {
        Self {
            path: PathBuf::new(),
            text: String::new(),
            is_lossy: false,
        }
    }

    pub fn config(&self) -> Config {
        Config::parse(&self.path, self.text.as_bytes())
    }

    /// Saves the text as UTF-8.
    pub fn save(&self) -> Result<()> {
        let path = self.path.display();
        let is_lost = |line: &str| self.is_lossy && line.contains(char::REPLACEMENT_CHARACTER);
        if let Some(line) = self.text.lines().find(|line| is_lost(line)) {
            bail!(
                "{path} is in a legacy code page, and saving it would lose a character of \"{}\": save it as UTF-8 first",
                line.trim()
            );
        }
        ensure!(
            self.text.len() as u64 <= text::MAX_FILE_LEN,
            "{path} would be larger than the limit of 1 MiB"
        );
        files::write(&self.path, self.text.as_bytes(), files::READABLE)
    }

    pub fn lines(&self) -> impl Iterator<Item = &str> {
        self.text.lines()
    }

    pub fn retain_lines(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.text = self
            .text
            .split_inclusive('\n')
            .filter(|line| is_kept(line))
            .collect();
    }

    /// Puts whole lines at the end, after a blank one.
    pub fn append(&mut self, lines: &str) {
        if !self.text.is_empty() {
            self.text += if self.text.ends_with('\n') {
                "\n"
            } else {
                "\n\n"
            };
        }
        self.text += lines;
    }

    /// The table goes at the end, so that pcscd's numbers for the other readers stay.
    pub fn add_reader(&mut self, name: &str, table: &Table) -> Result<()> {
        let mut lines = format!("[reader.{}]\n", spelled(name));
        for (key, value) in table {
            lines += &format!("{} = {}\n", spelled(key), value);
        }
        self.append(&lines);
        Ok(())
    }

    /// A reader's keys in their normal spelling, whether or not they have mistakes, each with its value if that is text.
    pub fn keys_of(&self, name: &str) -> Result<Vec<(String, Option<String>)>> {
        let root = DeTable::parse(&self.text)?;
        let reader = find_reader(root.get_ref(), name).map(|(_, (_, reader))| reader.get_ref());
        let entries = reader.and_then(DeValue::as_table).into_iter().flatten();
        let entry = |(key, value): Entry<'_, '_>| {
            (
                normal_key(key.get_ref()),
                value.get_ref().as_str().map(Into::into),
            )
        };
        Ok(entries.map(entry).collect())
    }

    pub fn remove_reader(&mut self, name: &str) -> Result<()> {
        let text = self.text.clone();
        let root = DeTable::parse(&text)?;
        let (group, reader) = find_reader(root.get_ref(), name).context(NO_READER)?;
        self.remove(group, reader);
        Ok(())
    }

    pub fn remove_key(&mut self, name: &str, key: &str) -> Result<()> {
        let text = self.text.clone();
        let root = DeTable::parse(&text)?;
        let (_, (_, reader)) = find_reader(root.get_ref(), name).context(NO_READER)?;
        if let Some(entry) = find_key(reader.get_ref().as_table(), key) {
            self.remove(reader, entry);
        }
        Ok(())
    }

    pub fn set_key(&mut self, name: &str, key: &str, value: &Value) -> Result<()> {
        let text = self.text.clone();
        let root = DeTable::parse(&text)?;
        let (_, (_, reader)) = find_reader(root.get_ref(), name).context(NO_READER)?;
        if let Some((_, old)) = find_key(reader.get_ref().as_table(), key) {
            if value
                .as_str()
                .is_none_or(|new| old.get_ref().as_str() != Some(new))
            {
                self.text.replace_range(old.span(), &value.to_string());
            }
            return Ok(());
        }
        let pair = format!("{} = {value}", spelled(key));
        let line_end = |from: usize| text[from..].find('\n').map_or(text.len(), |at| from + at);
        let is_inline = text[reader.span()].starts_with('{');
        let (at, new) = match spans_in(reader).pop() {
            Some(last) if is_inline => (last.end, format!(", {pair}")),
            None if is_inline => (reader.span().start + 1, pair),
            Some(last) => {
                // The new line gets the last one's indent, and the reader's name if the keys are dotted.
                let start = text[..last.start].rsplit('\n').next().unwrap_or_default();
                (line_end(last.end), format!("\n{start}{pair}"))
            }
            None => (line_end(reader.span().end), format!("\n{pair}")),
        };
        self.text.insert_str(at, &new);
        Ok(())
    }

    /// Sets a list above the first reader. A new one stands beside its commented example, and an empty one goes.
    pub fn set_list(&mut self, key: &str, items: &[String]) -> Result<()> {
        let text = self.text.clone();
        let root = DeTable::parse(&text)?;
        let list = Value::from(items.to_vec());
        match find_key(Some(root.get_ref()), key) {
            Some(entry) if items.is_empty() => self.remove_lines(vec![span_of(entry)]),
            Some(entry) => self
                .text
                .replace_range(span_of(entry), &format!("{key} = {list}")),
            None => {
                let mut lines: Vec<&str> = text.split_inclusive('\n').collect();
                let example = (lines.iter())
                    .take_while(|line| !line.trim_start().starts_with('['))
                    .position(|line| line.trim_start_matches(['#', ' ']).starts_with(key));
                let new = format!("{key} = {list}\n");
                lines.insert(example.unwrap_or(0), &new);
                self.text = lines.concat();
            }
        }
        Ok(())
    }

    /// Outside an inline table an entry has lines of its own. Inside one, it goes with a comma.
    fn remove(&mut self, table: &Spanned<DeValue<'_>>, entry: Entry<'_, '_>) {
        let own = span_of(entry);
        if !self.text[table.span()].starts_with('{') {
            let mut spans = spans_in(entry.1);
            spans.push(own);
            return self.remove_lines(spans);
        }
        let spans = spans_in(table);
        let previous = spans.iter().rfind(|span| span.start < own.start);
        let next = spans.iter().find(|span| span.start > own.start);
        let doomed = match (previous, next) {
            (Some(previous), _) => previous.end..own.end,
            (None, Some(next)) => own.start..next.start,
            (None, None) => own,
        };
        self.text.replace_range(doomed, "");
    }

    /// Removes the lines that the spans touch, and a blank line that only set them apart.
    fn remove_lines(&mut self, mut spans: Vec<Range<usize>>) {
        spans.sort_by_key(|span| span.start);
        let mut kept = String::with_capacity(self.text.len());
        let mut from = 0;
        for span in &spans {
            let start = self.text[..span.start].rfind('\n').map_or(0, |at| at + 1);
            kept += &self.text[from..start.max(from)];
            let end = self.text[span.end..].find('\n');
            from = from.max(end.map_or(self.text.len(), |at| span.end + at + 1));
        }
        let rest = &self.text[from..];
        if kept.ends_with("\n\n") && (rest.is_empty() || rest.starts_with('\n')) {
            kept.pop();
        }
        self.text = kept + rest;
    }
}

const NO_READER: &str = "there is no such reader";

type Entry<'a, 'i> = (&'a Spanned<DeString<'i>>, &'a Spanned<DeValue<'i>>);

fn spelled(key: &str) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if !key.is_empty() && key.chars().all(is_bare) {
        return key.into();
    }
    Value::from(key).to_string()
}

/// The table that holds a reader, and the reader's entry in it.
fn find_reader<'a, 'i>(
    root: &'a DeTable<'i>,
    name: &str,
) -> Option<(&'a Spanned<DeValue<'i>>, Entry<'a, 'i>)> {
    let mut groups = root
        .iter()
        .filter(|(key, _)| normal_key(key.get_ref()) == "reader");
    groups.find_map(|(_, group)| {
        let mut readers = group.get_ref().as_table()?.iter();
        Some((
            group,
            readers.find(|(key, _)| key.get_ref().trim() == name)?,
        ))
    })
}

fn find_key<'a, 'i>(table: Option<&'a DeTable<'i>>, wanted: &str) -> Option<Entry<'a, 'i>> {
    table?
        .iter()
        .find(|(key, _)| normal_key(key.get_ref()) == wanted)
}

fn span_of((key, value): Entry<'_, '_>) -> Range<usize> {
    key.span().start..value.span().end
}

/// Where a table's entries stand, in the file's order.
fn spans_in(table: &Spanned<DeValue<'_>>) -> Vec<Range<usize>> {
    let entries = table.get_ref().as_table().into_iter().flatten();
    let mut spans: Vec<_> = entries.map(span_of).collect();
    spans.sort_by_key(|span| span.start);
    spans
}
