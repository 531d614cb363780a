//! The clients, and which of them meet.

use super::pcscd::Disposition::{Leave, Reset, Unpower};
use super::pcscd::Protocol::{self, Raw, Selected};
use super::pcscd::{
    self, Program, connect, control, disconnect, end_transaction, reconnect, transmit,
};
use super::world::Scenario;
use crate::presence::Visibility;

const CLIENTS: [&str; 10] = [
    "rescans", "till", "raw", "direct", "lamps", "resets", "unpowers", "retries", "restarts",
    "commits",
];
const CONDITIONS: [&str; 6] = [
    "sound", "timeout", "stalls", "no-count", "blind", "shortage",
];

/// Its requests, and whether it starts with a handle.
fn client(name: &str) -> (Program, bool) {
    let requests = match name {
        "till" => vec![
            transmit(Selected),
            reconnect(Selected, Leave),
            transmit(Selected),
        ],
        "raw" => vec![connect(Raw), transmit(Raw)],
        "direct" => vec![
            connect(Protocol::None),
            transmit(Raw),
            transmit(Protocol::None),
        ],
        "lamps" => vec![control(), disconnect(Leave)],
        "resets" => vec![disconnect(Reset)],
        "unpowers" => vec![disconnect(Unpower)],
        "retries" => vec![reconnect(Selected, Reset), transmit(Selected)],
        "restarts" => vec![reconnect(Selected, Unpower)],
        "commits" => vec![end_transaction(Reset), control()],
        "rescans" => vec![pcscd::rescan()],
        _ => panic!("no client is called {name}"),
    };
    (
        requests.concat(),
        !["raw", "direct", "rescans"].contains(&name),
    )
}

/// `name` is like `till+lamps/sound`.
pub fn named(name: &str) -> Scenario {
    let (clients, condition) = name.split_once('/').unwrap();
    assert!(CONDITIONS.contains(&condition));
    let probe = [connect(Selected), transmit(Selected)].concat();
    let threads = std::iter::once((pcscd::event_thread(), false))
        .chain(clients.split('+').map(client))
        .chain([(probe, false)]);
    let (programs, have_handles) = threads.unzip();
    Scenario {
        programs,
        have_handles,
        // A shortage can begin and end at any step, which makes for many more states.
        swaps: if condition == "shortage" { 1 } else { 2 },
        visibility: match condition {
            "no-count" => Visibility::NoReadCounts,
            "blind" => Visibility::NoProc,
            _ => Visibility::Full,
        },
        has_stalls: matches!(condition, "stalls" | "blind"),
        has_timeout: condition == "timeout",
        has_shortage: condition == "shortage",
    }
}

/// Each kind of client at least once, and each kind of host.
pub fn usual() -> Vec<String> {
    let with_lamps = CLIENTS.map(|client| format!("lamps+{client}/sound"));
    let hosts = CONDITIONS[1..].iter().flat_map(|condition| {
        ["till", "unpowers"].map(|client| format!("lamps+{client}/{condition}"))
    });
    let busy = ["till+direct/sound", "raw+commits/sound"].map(String::from);
    with_lamps.into_iter().chain(hosts).chain(busy).collect()
}

/// Every pair of clients on a sound host, and each client on every other kind.
pub fn all() -> Vec<String> {
    let mut all = Vec::new();
    for (at, first) in CLIENTS.iter().enumerate() {
        all.extend(
            CLIENTS[at..]
                .iter()
                .map(|second| format!("{first}+{second}/sound")),
        );
        all.extend(
            CONDITIONS[1..]
                .iter()
                .map(|condition| format!("lamps+{first}/{condition}")),
        );
    }
    all
}
