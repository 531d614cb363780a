//! Turns a tracing event into one line of printable text, which can wait in the queue.

use std::fmt::Debug;
use std::time::SystemTime;

use tracing::field::{Field, Visit};
use tracing::{Event, Level};

use crate::text::printable;

#[derive(Clone, Debug)]
pub struct Line {
    /// When it was logged, which may be long before it is written.
    pub time: SystemTime,
    /// This is `None` for the message with which the program fails.
    pub level: Option<Level>,
    pub text: String,
}

impl Line {
    pub(super) fn new(level: Option<Level>, text: String) -> Self {
        let time = SystemTime::now();
        Self { time, level, text }
    }

    /// Returns the reader that an event is about, and the event's line.
    pub(super) fn of(event: &Event<'_>) -> (Option<String>, Self) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let text = match &fields.reader {
            Some(reader) => format!("{reader}: {}", fields.message),
            None => fields.message,
        };
        let level = *event.metadata().level();
        (fields.reader, Self::new(Some(level), printable(&text)))
    }

    /// Returns how many bytes of memory the line takes.
    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.text.capacity()
    }
}

#[derive(Default)]
struct Fields {
    reader: Option<String>,
    message: String,
}

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "reader" => self.reader = Some(format!("{value:?}")),
            _ => self.message += &format!("{value:?}"),
        }
    }
}
