//! A running reader's traffic, for people and for Wireshark.

mod pcapng;
mod words;

use anyhow::{Context, Result, bail};

pub use pcapng::Capture;
pub use words::describe;

use super::in_service;
use crate::config::naming::{Precision, Roster};
use crate::control::{self, Trace};
use crate::proto::Identity;
use crate::reader::trace::Shown;
use crate::system::Host;
use crate::system::reader_conf::all_readers;

/// From whichever process has the link. Before it comes the reader's name, and after it the
/// coupler that answered last, or blanks.
pub fn open(host: &Host, wanted: Option<&str>, shown: Shown) -> Result<(String, Trace, Identity)> {
    let config = host.running_config()?.config;
    let readers = all_readers(host, &config);
    let names = || readers.iter().map(|it| &*it.name);
    let reader = match (wanted, &config.readers[..], &readers[..]) {
        (Some(wanted), ..) => {
            let roster = Roster::of(&config).with(&readers);
            let name = &roster.find(wanted, Precision::Words)?.name;
            let reader = readers.iter().find(|reader| reader.name == *name);
            reader.with_context(|| format!("{name} is out of use; `ccid-bridge check` says why"))?
        }
        (None, [only], _) | (None, _, [only]) => only,
        (None, _, []) => bail!("there are no readers"),
        _ => bail!(
            "name one of the readers: {}",
            Vec::from_iter(names()).join(", ")
        ),
    };
    let name = &reader.name;
    let Some((owner, status)) = in_service::ask(&config, &reader.device) else {
        bail!("nothing has {name} in service; `ccid-bridge status {name}` says why");
    };
    let opened = status.and_then(|status| {
        let identity = status.identity.as_deref().cloned().unwrap_or_default();
        Ok((
            name.clone(),
            control::trace(owner, &config, &reader.device, shown)?,
            identity,
        ))
    });
    opened.with_context(|| format!("cannot trace {name}"))
}
