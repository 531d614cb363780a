//! The status for people: a line for each reader, then what fits no column.

use std::time::{Duration, UNIX_EPOCH};

use ccid_bridge::reader::{LinkState, SlotState, Status};
use ccid_bridge::text::printable;

use super::Row;

/// The end of the year 9999, and of RFC 3339.
const LAST_SECOND: u64 = 253_402_300_799;

type Cell = fn(&Status) -> Option<String>;

const COLUMNS: [(&str, Cell); 6] = [
    ("SINCE", |it| Some(time(it.since))),
    ("CARDS", |it| {
        let cards = it.slots.iter().filter(|slot| **slot != SlotState::Empty);
        (!it.slots.is_empty()).then(|| format!("{}/{}", cards.count(), it.slots.len()))
    }),
    ("TAMPER", |it| {
        Some(match it.tamper? {
            0 => "no".into(),
            bits => format!("{bits:02X}"),
        })
    }),
    ("APDUS", |it| Some(it.apdus.to_string())),
    ("ERRORS", |it| Some(it.errors.to_string())),
    ("RECONNECTIONS", |it| Some(it.reconnections.to_string())),
];

fn time(seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn render(rows: &[Row]) -> String {
    let head = ["READER", "OWNER", "LINK"]
        .into_iter()
        .chain(COLUMNS.map(|(head, _)| head));
    let mut lines = vec![Vec::from_iter(head.map(String::from))];
    lines.extend(rows.iter().map(|row| {
        let first = [Some(&*row.name), row.owner, Some(row.link())].map(|it| it.map(printable));
        let cells = first
            .into_iter()
            .chain(COLUMNS.map(|(_, cell)| row.status().and_then(cell)));
        cells.map(|cell| cell.unwrap_or("-".into())).collect()
    }));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths = Vec::from_iter((0..lines[0].len()).filter_map(width));

    let mut text = String::new();
    for line in &lines {
        let cells = line
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "));
        text = text + String::from_iter(cells).trim_end() + "\n";
    }
    for row in rows {
        text += &format!("\n{}\n", printable(&row.name));
        for (name, value) in details(row) {
            text += &format!("  {name:<12}{}\n", printable(&value));
        }
    }
    text
}

fn details(row: &Row) -> impl Iterator<Item = (&'static str, String)> {
    let (config, status) = (row.config.as_ref(), row.status());
    let slots = status.filter(|it| !it.slots.is_empty()).map(|it| {
        let names = it.slots.iter().map(|slot| match slot {
            SlotState::Empty => "empty",
            SlotState::Present => "present",
            SlotState::Powered => "powered",
        });
        Vec::from_iter(names).join(", ")
    });
    let error = row
        .last_error()
        .map(|error| match status.and_then(|it| it.last_error_at) {
            Some(at) => format!("{} {error}", time(at)),
            None => error,
        });
    let attached = status.and_then(|it| it.client_attached);
    let details = [
        (
            "label",
            config
                .map(|it| it.pcsc_name())
                .filter(|label| *label != row.name),
        ),
        ("device", config.map(|it| it.device.to_string())),
        (
            "coupler",
            status.and_then(|it| Some(it.identity.as_ref()?.to_string())),
        ),
        ("slots", slots),
        (
            "sealed",
            status
                .filter(|it| it.sealed && it.link == LinkState::Up)
                .and(config)
                .map(|it| format!("with the {} key", it.key_role.name())),
        ),
        (
            "fast rate",
            status
                .filter(|_| config.is_some_and(|it| it.fast_baud.is_some()))
                .and_then(|it| {
                    let is_fast = it.baud? == config?.fast_baud?;
                    Some(format!(
                        "{}; it runs at {} bit/s",
                        if is_fast { "yes" } else { "no" },
                        it.baud?
                    ))
                }),
        ),
        (
            "asleep",
            status
                .filter(|it| it.asleep)
                .map(|_| "yes; it sees no card".into()),
        ),
        (
            "battery",
            status.and_then(|it| Some(format!("{} %", it.battery?))),
        ),
        (
            "pcscd",
            attached.map(|is| if is { "attached" } else { "not attached" }.into()),
        ),
        (
            if status.is_some() {
                "last error"
            } else {
                "why"
            },
            error,
        ),
    ];
    details
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)))
}
