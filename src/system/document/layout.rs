//! Keeps the comments and white space around an entry that comes or goes.
//!
//! toml_edit stores them as the prefix and suffix of a key or value. So a comment after an item's
//! comma belongs to the next item or, after the last one, to the list's trailing text.

use std::ops::Range;

use toml_edit::{Array, Item, Key, RawString, TableLike, Value};

const BLANKS: [char; 2] = [' ', '\t'];

fn text_of(raw: Option<&RawString>) -> &str {
    raw.and_then(RawString::as_str).unwrap_or_default()
}

fn indent_of(prefix: &str) -> &str {
    prefix.rsplit('\n').next().unwrap_or_default()
}

/// The new key is indented like the last one.
pub fn push_key(table: &mut dyn TableLike, key: &str, value: Value) {
    let mut key = Key::new(key);
    if let Some((last_key, last_item)) = table.iter_mut().last() {
        let indent = indent_of(text_of(last_key.leaf_decor().prefix()));
        key.leaf_decor_mut().set_prefix(indent);
        // The space before an inline table's brace would stand before the new comma.
        if let Some(last) = last_item.as_value_mut()
            && text_of(last.decor().suffix()) == " "
        {
            last.decor_mut().set_suffix("");
        }
    }
    table.entry_format(&key).or_insert(Item::Value(value));
}

/// The space before the closing brace passes to the value that is now the last.
pub fn remove_inline_key(table: &mut dyn TableLike, key: &str) {
    if let Some(Item::Value(removed)) = table.remove(key)
        && text_of(removed.decor().suffix()) == " "
        && let Some((_, Item::Value(last))) = table.iter_mut().last()
        && text_of(last.decor().suffix()).is_empty()
    {
        last.decor_mut().set_suffix(" ");
    }
}

/// A single value stands for a list of one.
pub fn as_list(value: &mut Value) -> &mut Array {
    if !value.is_array() {
        let mut list = Array::new();
        *list.decor_mut() = value.decor().clone();
        list.push(value.clone().decorated("", ""));
        *value = list.into();
    }
    value.as_array_mut().expect("it has just been made a list")
}

/// If the closing bracket has its own line, so does the item, below all comments.
pub fn push_item(list: &mut Array, item: Value) {
    let mut tail = text_of(Some(list.trailing())).to_owned();
    let mut indent = String::new();
    if let Some(last) = list.iter_mut().last() {
        tail.insert_str(0, text_of(last.decor().suffix()));
        indent = indent_of(text_of(last.decor().prefix())).to_owned();
        last.decor_mut().set_suffix("");
    }
    match tail.rfind('\n') {
        Some(at) => {
            list.push_formatted(item.decorated(format!("{}\n{indent}", &tail[..at]), ""));
            list.set_trailing(&tail[at..]);
        }
        None => {
            list.push(item);
            list.set_trailing(tail);
        }
    }
}

/// Every comment stays. The item's line goes if nothing else is on it.
pub fn remove_item(list: &mut Array, index: usize) {
    let removed = list.remove(index);
    let following = match list.get(index) {
        Some(next) => next.decor().prefix(),
        None => Some(list.trailing()),
    };
    let before = text_of(removed.decor().prefix());
    let after = [text_of(removed.decor().suffix()), text_of(following)].concat();
    let rest = after.trim_start_matches(BLANKS);
    let gap = match before.rsplit_once('\n') {
        Some((above, _)) if rest.starts_with('\n') => format!("{above}{rest}"),
        Some(_) => format!("{before}{rest}"),
        None if rest.is_empty() && index < list.len() => before.to_owned(),
        None => after,
    };
    match list.get_mut(index) {
        Some(next) => next.decor_mut().set_prefix(gap),
        None => list.set_trailing(gap),
    }
}

/// Whether the list holds neither an item nor a comment.
pub fn is_blank(list: &Array) -> bool {
    list.is_empty() && !text_of(Some(list.trailing())).contains('#')
}

/// Removes the lines that the spans touch, and a blank line that only set them apart.
pub fn without_lines(text: &str, mut spans: Vec<Range<usize>>) -> String {
    spans.sort_by_key(|span| span.start);
    let mut kept = String::with_capacity(text.len());
    let mut from = 0;
    for span in &spans {
        let start = text[..span.start].rfind('\n').map_or(0, |at| at + 1);
        kept += &text[from..start.max(from)];
        let end = text[span.end..].find('\n');
        from = from.max(end.map_or(text.len(), |at| span.end + at + 1));
    }
    let rest = &text[from..];
    if kept.ends_with("\n\n") && (rest.is_empty() || rest.starts_with('\n')) {
        kept.pop();
    }
    kept + rest
}
