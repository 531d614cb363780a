//! Changes a document's readers, keys and lists with toml_edit, and keeps comments and layout.

use std::ops::Range;

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item, Key, TableLike, Value};

use super::layout::{self, as_list};
use super::{Document, Table};
use crate::config::normal_key;

impl Document {
    /// The table goes at the end, so that pcscd's numbers for the other readers stay.
    pub fn add_reader(&mut self, name: &str, table: &Table) {
        let mut lines = format!("[reader.{}]\n", Key::new(name));
        for (key, value) in table {
            lines += &format!("{} = {value}\n", Key::new(key));
        }
        self.append(&lines);
    }

    /// A reader's keys in their normal spelling, whether or not they have mistakes, each with its
    /// value if that is text.
    pub fn keys_of(&self, name: &str) -> Result<Vec<(String, Option<String>)>> {
        let mut toml: DocumentMut = self.text.parse()?;
        let Ok(path) = path_of_reader(&toml, name) else {
            return Ok(Vec::new());
        };
        let entries = table_at(&mut toml, &path)?.iter();
        let entry = |(key, item): (&str, &Item)| (normal_key(key), item.as_str().map(Into::into));
        Ok(entries.map(entry).collect())
    }

    pub fn remove_reader(&mut self, name: &str) -> Result<()> {
        let [readers, reader] = path_of_reader(&self.text.parse()?, name)?;
        self.remove(&[readers], |key| key == reader)
    }

    pub fn remove_key(&mut self, name: &str, key: &str) -> Result<()> {
        let path = path_of_reader(&self.text.parse()?, name)?;
        self.remove(&path, |spelled| normal_key(spelled) == key)
    }

    pub fn set_key(&mut self, name: &str, key: &str, value: &toml::Value) -> Result<()> {
        let mut toml: DocumentMut = self.text.parse()?;
        let path = path_of_reader(&toml, name)?;
        let table = table_at(&mut toml, &path)?;
        let mut new: Value = value.to_string().parse()?;
        match value_mut(table, key) {
            // Other quotes around the same text would be no change.
            Some(old) if old.is_str() && old.as_str() == new.as_str() => return Ok(()),
            Some(old) => {
                *new.decor_mut() = old.decor().clone();
                *old = new;
            }
            None => layout::push_key(table, key, new),
        }
        self.store(&toml);
        Ok(())
    }

    /// Adds to a list above the first reader. A new list stands beside its commented example.
    pub fn add_to_list(&mut self, key: &str, item: &str) -> Result<()> {
        let mut toml: DocumentMut = self.text.parse()?;
        if let Some(value) = value_mut(toml.as_table_mut(), key) {
            layout::push_item(as_list(value), item.into());
            self.store(&toml);
            return Ok(());
        }
        let mut lines: Vec<&str> = self.text.split_inclusive('\n').collect();
        let example = lines
            .iter()
            .take_while(|line| !line.trim_start().starts_with('['))
            .position(|line| line.trim_start_matches(['#', ' ']).starts_with(key));
        let new = format!("{key} = [{}]\n", Value::from(item));
        lines.insert(example.unwrap_or(0), &new);
        self.text = lines.concat();
        Ok(())
    }

    /// Takes items out of such a list, by their ascending places. The list goes too if neither an
    /// item nor a comment is left in it.
    pub fn remove_from_list(&mut self, key: &str, places: &[usize]) -> Result<()> {
        let mut toml: DocumentMut = self.text.parse()?;
        let value = value_mut(toml.as_table_mut(), key).context("there is no such list")?;
        let list = as_list(value);
        for place in places.iter().rev() {
            layout::remove_item(list, *place);
        }
        if layout::is_blank(list) {
            return self.remove(&[], |spelled| normal_key(spelled) == key);
        }
        self.store(&toml);
        Ok(())
    }

    fn store(&mut self, toml: &DocumentMut) {
        let had_line_end = self.text.ends_with('\n');
        self.text = toml.to_string();
        // toml_edit ends the last line, even where the file did not.
        if !had_line_end && self.text.ends_with('\n') {
            self.text.pop();
        }
    }

    /// Takes entries out of the table at `path`. Outside an inline table an entry has lines of its
    /// own, and only those go: toml_edit's removal would take the comments above them too.
    fn remove(&mut self, path: &[String], is_doomed: impl Fn(&str) -> bool) -> Result<()> {
        let parsed = toml_edit::Document::parse(self.text.clone())?;
        let parent = path.iter().fold(parsed.as_item(), |item, key| &item[key]);
        if let Some(table) = parent.as_table() {
            let doomed = table.iter().filter(|(key, _)| is_doomed(key));
            let spans = doomed.flat_map(|(key, _)| spans_of(table, key)).collect();
            self.text = layout::without_lines(&self.text, spans);
            return Ok(());
        }
        let mut toml = parsed.into_mut();
        let table = table_at(&mut toml, path)?;
        let keys: Vec<String> = table.iter().map(|(key, _)| key.into()).collect();
        for key in keys.iter().filter(|key| is_doomed(key)) {
            layout::remove_inline_key(table, key);
        }
        self.store(&toml);
        Ok(())
    }
}

/// The two keys that lead to a reader's table, as the file spells them.
fn path_of_reader(toml: &DocumentMut, name: &str) -> Result<[String; 2]> {
    let mut groups = toml.iter().filter(|(key, _)| normal_key(key) == "reader");
    let path = groups.find_map(|(group, readers)| {
        let mut readers = readers.as_table_like()?.iter();
        let (reader, _) = readers.find(|(key, _)| key.trim() == name)?;
        Some([group.into(), reader.into()])
    });
    path.with_context(|| format!("there is no reader {name}"))
}

fn table_at<'a>(toml: &'a mut DocumentMut, path: &[String]) -> Result<&'a mut dyn TableLike> {
    let root = toml.as_item_mut();
    let item = path.iter().fold(root, |item, key| &mut item[key]);
    item.as_table_like_mut().context("it is not a table")
}

/// Of two spellings of one key, the last counts.
fn value_mut<'a>(table: &'a mut dyn TableLike, key: &str) -> Option<&'a mut Value> {
    let entries = table.iter_mut();
    let (_, item) = entries
        .filter(|(spelled, _)| normal_key(spelled) == key)
        .last()?;
    item.as_value_mut()
}

/// Where an entry stands: a key with its value, or a table's name and each of its entries.
fn spans_of(table: &toml_edit::Table, key: &str) -> Vec<Range<usize>> {
    let Some(mut own) = table.key(key).and_then(Key::span) else {
        return Vec::new();
    };
    let mut spans = Vec::new();
    match &table[key] {
        Item::Table(inner) => spans.extend(inner.iter().flat_map(|(key, _)| spans_of(inner, key))),
        value => own.end = value.span().map_or(own.end, |span| span.end),
    }
    spans.push(own);
    spans
}
