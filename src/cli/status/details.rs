//! All that is known of one reader, for people.

use ccid_bridge::config::ReaderConfig;
use ccid_bridge::diagnose::status::Row;
use ccid_bridge::diagnose::utc_time;
use ccid_bridge::reader::{LinkState, SlotState, Status};
use ccid_bridge::text::{counted, printable};

use super::table;

struct Details(String);

impl Details {
    fn add(&mut self, name: &str, value: impl ToString) {
        self.0 += &format!("  {name:<12}{}\n", printable(&value.to_string()));
    }

    fn add_known(&mut self, name: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.add(name, value);
        }
    }
}

pub fn render(row: &Row) -> String {
    let mut details = Details(format!("{}\n", printable(&row.name)));
    let ready = table::ready(&row.verdict);
    match row.verdict.cause() {
        Some(cause) => details.add("ready", format!("{ready} ({})", cause.word())),
        None => details.add("ready", ready),
    }
    for reason in row.verdict.reasons() {
        details.add("why", &reason.finding);
        details.add_known("fix", reason.fix.as_ref());
    }
    if let Some(config) = &row.config {
        details.add("label", config.pcsc_name());
        details.add("device", &config.device);
    }
    details.add_known("owner", row.owner);
    match row.status() {
        Some(status) => details.add(
            "link",
            format!("{} since {}", row.link(), utc_time(status.since)),
        ),
        None => details.add("link", row.link()),
    }
    details.add_known("tamper", tamper(row));
    if let (Some(config), Some(status)) = (&row.config, row.status()) {
        add_status(&mut details, config, status);
    }
    details.0
}

fn tamper(row: &Row) -> Option<String> {
    let state = match row.tamper() {
        None => "not told".into(),
        Some(0) => "closed".into(),
        Some(switches) => format!("OPEN ({switches:02X})"),
    };
    let history = row.history.unwrap_or_default();
    match history.last_tamper_at {
        Some(at) => Some(format!(
            "{state}; events: {}, the last at {}",
            history.tamper_events,
            utc_time(at)
        )),
        None => row.tamper().map(|_| state),
    }
}

fn add_status(details: &mut Details, config: &ReaderConfig, status: &Status) {
    details.add_known("coupler", status.identity.as_ref());
    for (slot, (state, answers)) in (0..).zip(status.slots.iter().zip(&status.answers)) {
        let state = match (state, answers) {
            (SlotState::Empty, _) => "empty",
            (_, Some(false)) => "mute",
            (SlotState::Present, _) => "present",
            (SlotState::Powered, _) => "powered",
        };
        let required = if config.required_slots.contains(&slot) {
            " (required)"
        } else {
            ""
        };
        details.add(&format!("slot {slot}"), format!("{state}{required}"));
    }
    details.add_known("last tap", status.last_tap_at.map(utc_time));
    if status.sealed && status.link == LinkState::Up {
        details.add("sealed", format!("with the {} key", config.key_role.name()));
    }
    if let (Some(fast), Some(baud)) = (config.fast_baud, status.baud) {
        let is_fast = if baud == fast { "yes" } else { "no" };
        details.add("fast rate", format!("{is_fast}; it runs at {baud} bit/s"));
    }
    if status.asleep {
        details.add("asleep", "yes; it sees no card");
    }
    details.add_known("battery", status.battery.map(|level| format!("{level} %")));
    if let Some(is_attached) = status.client_attached {
        details.add(
            "pcscd",
            if is_attached {
                "attached"
            } else {
                "not attached"
            },
        );
    }
    let counts = [
        (status.apdus, "APDU"),
        (status.errors, "error"),
        (status.reconnections, "reconnection"),
    ];
    let counts = counts.map(|(count, what)| counted(count.try_into().unwrap_or(usize::MAX), what));
    details.add("counts", counts.join(", "));
    if let (Some(error), Some(at)) = (&status.last_error, status.last_error_at) {
        details.add("last error", format!("{} {error}", utc_time(at)));
    }
}
