//! The status in the Prometheus text format, for a textfile collector.

use std::time::SystemTime;

use ccid_bridge::cause::Cause;
use ccid_bridge::reader::{LinkState, SlotState, Status};
use ccid_bridge::text::printable;

use super::{Row, State};

/// A sample's labels besides `reader`, and its value.
type Sample = (Vec<(&'static str, String)>, String);

struct Metrics<'a> {
    rows: &'a [Row],
    text: String,
}

impl Metrics<'_> {
    /// Returns the metric's full name.
    fn heading(&mut self, name: &str, help: &str) -> String {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let name = format!("ccid_bridge_{name}");
        self.text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        name
    }

    fn family(&mut self, name: &str, help: &str, samples: impl Fn(&Row) -> Vec<Sample>) {
        let name = self.heading(name, help);
        for row in self.rows {
            for (labels, value) in samples(row) {
                let labels = [("reader", row.name.clone())].into_iter().chain(labels);
                let labels = labels.map(|(label, text)| format!("{label}=\"{}\"", escape(&text)));
                self.text += &format!("{name}{{{}}} {value}\n", Vec::from_iter(labels).join(","));
            }
        }
    }

    /// One number for the whole machine.
    fn single(&mut self, name: &str, help: &str, value: impl std::fmt::Display) {
        let name = self.heading(name, help);
        self.text += &format!("{name} {value}\n");
    }

    /// One number for each enabled reader of which it is known.
    fn of_rows<T: ToString>(&mut self, name: &str, help: &str, value: impl Fn(&Row) -> Option<T>) {
        self.family(name, help, |row| {
            let value = value(row).filter(|_| !matches!(row.state, State::Disabled));
            let sample = value.map(|value| (Vec::new(), value.to_string()));
            sample.into_iter().collect()
        });
    }

    /// One number for each reader whose owner tells it.
    fn plain<T: ToString>(&mut self, name: &str, help: &str, value: fn(&Status) -> Option<T>) {
        self.of_rows(name, help, |row| row.status().and_then(value));
    }
}

fn escape(text: &str) -> String {
    printable(text).replace('\\', "\\\\").replace('"', "\\\"")
}

fn flag(on: bool) -> String {
    u8::from(on).to_string()
}

pub fn render(rows: &[Row], mistakes: usize) -> String {
    let mut metrics = Metrics {
        rows,
        text: String::new(),
    };
    metrics.of_rows("ready", "Whether the reader can take a card.", |row| {
        row.verdict.is_ready().map(flag)
    });
    // As a label of `ready`, a cause that changes would restart an alert's wait.
    metrics.family("not_ready_info", "Why the reader is not ready.", |row| {
        let sample = |cause: Cause| (vec![("cause", cause.word())], flag(true));
        row.verdict.cause().map(sample).into_iter().collect()
    });
    metrics.family("up", "Whether the link to the coupler is up.", |row| {
        let is_up = row.status().is_some_and(|it| it.link == LinkState::Up);
        // A zero for a state that was not told, or that is meant, would raise a false alarm.
        let is_told = !matches!(row.state, State::Unknown(_) | State::Disabled);
        Vec::from_iter(is_told.then(|| (Vec::new(), flag(is_up))))
    });
    metrics.family(
        "running",
        "Whether pcscd or the daemon has the reader.",
        |row| match (row.owner, &row.state) {
            (None, State::Unknown(_) | State::Disabled) => Vec::new(),
            (owner, _) => vec![(Vec::new(), flag(owner.is_some()))],
        },
    );
    metrics.family(
        "enabled",
        "Whether the reader is meant to have a link.",
        |row| vec![(Vec::new(), flag(!matches!(row.state, State::Disabled)))],
    );
    metrics.family("reader_info", "The reader and its coupler.", |row| {
        vec![(info(row), flag(true))]
    });
    metrics.family("card_present", "Whether the slot holds a card.", |row| {
        let slots = row
            .status()
            .into_iter()
            .flat_map(|it| &it.slots)
            .enumerate();
        let sample = |(at, slot): (usize, &SlotState)| {
            (
                vec![("slot", at.to_string())],
                flag(*slot != SlotState::Empty),
            )
        };
        slots.map(sample).collect()
    });
    metrics.plain(
        "link_change_timestamp_seconds",
        "When the link last came up or went down.",
        |it| Some(it.since),
    );
    metrics.plain(
        "last_error_timestamp_seconds",
        "When the last error was.",
        |it| it.last_error_at,
    );
    metrics.plain(
        "last_tap_timestamp_seconds",
        "When a card last arrived.",
        |status| status.last_tap_at,
    );
    metrics.of_rows("tamper", "The tamper switches, one bit each.", Row::tamper);
    metrics.of_rows(
        "tamper_events_total",
        "Times that a tamper switch opened.",
        |row| Some(row.history?.tamper_events),
    );
    metrics.of_rows(
        "last_tamper_timestamp_seconds",
        "When a tamper switch last opened.",
        |row| row.history?.last_tamper_at,
    );
    metrics.plain(
        "battery_ratio",
        "The battery's charge, from 0 to 1.",
        |it| Some(f64::from(it.battery?) / 100.0),
    );
    metrics.plain(
        "pcscd_attached",
        "Whether pcscd is using the daemon's reader.",
        |it| it.client_attached.map(flag),
    );
    metrics.plain(
        "apdus_total",
        "APDUs that applications asked to send.",
        |it| Some(it.apdus),
    );
    metrics.plain("errors_total", "Failed requests and lost links.", |it| {
        Some(it.errors)
    });
    metrics.plain(
        "reconnections_total",
        "Times that the link came back.",
        |it| Some(it.reconnections),
    );
    metrics.single(
        "configuration_mistakes",
        "Mistakes in the configuration file.",
        mistakes,
    );
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    metrics.single(
        "status_timestamp_seconds",
        "When these metrics were taken.",
        now.as_secs(),
    );
    metrics.text
}

fn info(row: &Row) -> Vec<(&'static str, String)> {
    let mut labels = Vec::from_iter(row.owner.map(|owner| ("owner", owner.into())));
    if let Some(config) = &row.config {
        labels.extend([
            ("label", config.pcsc_name()),
            ("device", config.device.to_string()),
        ]);
    }
    if let Some(identity) = row.status().and_then(|it| it.identity.as_ref()) {
        labels.extend([
            ("vendor", identity.vendor.clone()),
            ("product", identity.product.clone()),
            ("firmware", identity.device.firmware()),
            ("serial_number", identity.serial_number.clone()),
        ]);
    }
    labels
}
