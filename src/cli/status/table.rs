//! The status for people: one line for each reader.

use ccid_bridge::diagnose::status::Row;
use ccid_bridge::diagnose::utc_time;
use ccid_bridge::diagnose::verdict::Verdict;
use ccid_bridge::text::printable;

type Cell = fn(&Row) -> Option<String>;

/// The label comes last, since it may hold spaces.
const COLUMNS: [(&str, Cell); 8] = [
    ("READER", |row| Some(row.name.clone())),
    ("READY", |row| Some(ready(&row.verdict).into())),
    ("CAUSE", |row| Some(row.verdict.cause()?.word())),
    ("LINK", |row| Some(row.link().into())),
    ("SINCE", |row| Some(utc_time(row.status()?.since))),
    ("LAST-TAP", |row| Some(utc_time(row.status()?.last_tap_at?))),
    ("TAMPER", |row| {
        let state = if row.tamper()? == 0 { "closed" } else { "OPEN" };
        Some(state.into())
    }),
    ("LABEL", |row| Some(row.config.as_ref()?.pcsc_name())),
];

pub fn ready(verdict: &Verdict) -> &'static str {
    match verdict {
        Verdict::Ready => "yes",
        Verdict::NotReady(_) => "NO",
        Verdict::Unknown(_) => "unknown",
        Verdict::Disabled => "-",
    }
}

pub fn render(rows: &[Row]) -> String {
    let mut lines = vec![COLUMNS.map(|(head, _)| head.to_owned())];
    for row in rows {
        lines.push(COLUMNS.map(|(_, cell)| printable(cell(row).as_deref().unwrap_or("-"))));
    }
    let mut widths = [0; COLUMNS.len()];
    for line in &lines {
        for (width, cell) in widths.iter_mut().zip(line) {
            *width = cell.chars().count().max(*width);
        }
    }

    let mut text = String::new();
    for line in &lines {
        let cells = line.iter().zip(widths);
        let padded: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        text += padded.trim_end();
        text.push('\n');
    }
    text
}
