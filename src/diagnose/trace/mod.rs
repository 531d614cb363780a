//! A running reader's traffic, for people and for Wireshark.

mod pcapng;
mod words;

use anyhow::{Context, Result, bail};

pub use pcapng::Capture;
pub use words::describe;

use super::in_service;
use crate::config::no_such_reader;
use crate::proto::Identity;
use crate::reader::monitor::{self, Trace};
use crate::reader::trace::Shown;
use crate::system::Host;
use crate::system::reader_conf::all_readers;

/// From whichever process has the link. Also the coupler that answered last, or blanks.
pub fn open(host: &Host, name: &str, shown: Shown) -> Result<(Trace, Identity)> {
    let config = host.config_or_empty()?;
    let readers = all_readers(host, &config);
    let Some(reader) = readers.iter().find(|reader| reader.name == name) else {
        return Err(no_such_reader(name, readers.iter().map(|it| &*it.name)).into());
    };
    let Some((owner, status)) = in_service::ask(&config, &reader.device) else {
        bail!("nothing has {name} in service; `ccid-bridge status {name}` says why");
    };
    let opened = status.and_then(|status| {
        let identity = status.identity.as_deref().cloned().unwrap_or_default();
        Ok((
            monitor::trace(owner, &config, &reader.device, shown)?,
            identity,
        ))
    });
    opened.with_context(|| format!("cannot trace {name}"))
}
