//! The polkit rule that admits `pcsc_users` to pcscd and to our readers. Without
//! one, a pcscd built with polkit admits only root and users at a local seat.

use crate::config::{Config, ReaderConfig};
use nix::unistd::{Uid, User};

use super::Host;
use super::reader_conf::all_readers;

/// After an administrator's own rules, which by custom are numbered up to 50.
pub const RULE: &str = "/etc/polkit-1/rules.d/60-ccid-bridge.rules";
pub const ALLOW_YOURSELF: &str = "run `sudo ccid-bridge allow \"$USER\"`";
const MARK: &str = "// Written by `ccid-bridge apply`, which will undo any change made here.\n";
const BODY: &str = include_str!("../../packaging/polkit-rule.js");

pub fn is_ours(contents: &[u8]) -> bool {
    contents.starts_with(MARK.as_bytes())
}

/// `None` if nobody is to be admitted.
pub fn render(host: &Host, config: &Config) -> Option<String> {
    if config.pcsc_users.is_empty() {
        return None;
    }
    let users = array(config.pcsc_users.iter().map(|user| name_of(host, user)));
    let readers = all_readers(host, config);
    let labels = array(readers.iter().map(ReaderConfig::pcsc_name));
    // In a function, since all rule files share their variables.
    Some(format!(
        "{MARK}(function (users, labels) {{\n{BODY}}})({users}, {labels});\n"
    ))
}

/// polkit knows users by name. A staged root has users of its own.
pub fn name_of(host: &Host, user: &str) -> String {
    let id = user.parse().ok().filter(|_| host.root.is_none());
    let found = id.and_then(|id| User::from_uid(Uid::from_raw(id)).ok()?);
    found.map_or_else(|| user.into(), |user| user.name)
}

/// Of strings in which nothing but plain ASCII stands for itself.
fn array(texts: impl Iterator<Item = String>) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(plain @ b' '..=b'~') if !b"\"\\".contains(&plain) => char::from(plain).to_string(),
        _ => format!("\\u{unit:04X}"),
    };
    let quote =
        |text: String| format!("\"{}\"", String::from_iter(text.encode_utf16().map(escape)));
    format!("[{}]", Vec::from_iter(texts.map(quote)).join(", "))
}

/// Whom polkit refuses that the person at the keyboard may not expect, and the fix.
pub fn left_out(config: &Config) -> Option<(String, String)> {
    let caller = std::env::var("SUDO_USER")
        .ok()
        .filter(|user| user != "root");
    let (who, user) = match caller {
        Some(user) if !config.pcsc_users.contains(&user) => {
            (format!("{user} over SSH or in a service"), user)
        }
        None if config.pcsc_users.is_empty() => (
            "SSH logins and services, unless they are root's".into(),
            "USER".into(),
        ),
        _ => return None,
    };
    Some((
        format!("pcscd asks polkit, which by default refuses {who}"),
        format!("to use the readers there, run `ccid-bridge allow {user}`"),
    ))
}
