//! `ccid-bridge discover`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ccid_bridge::config::{Config, Device};
use ccid_bridge::diagnose::discover::{self, Discovered};
use ccid_bridge::text::printable;
use serde_json::json;

use super::terminal::{note, print_json, warn};

const NONE: &str = "no coupler answered. One is found only on this machine's own networks, and only \
    if the firewall lets UDP port 3999 in and the coupler's discovery is on";

#[derive(Debug, clap::Args)]
#[command(after_help = "It broadcasts a question on UDP port 3999, and changes nothing.")]
pub struct Args {
    /// Ask only on this interface; may be repeated [default: all]
    #[arg(short, long = "interface", value_name = "NAME")]
    interfaces: Vec<String>,
    /// How long to wait for answers
    #[arg(long, value_name = "SECONDS", default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=600))]
    wait: u64,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

struct Entry<'a> {
    coupler: &'a Discovered,
    /// The reader that has its address already.
    reader: Option<&'a str>,
    add: Option<String>,
}

impl<'a> Entry<'a> {
    fn new(coupler: &'a Discovered, config: &'a Config) -> Self {
        let address = coupler.announcement.address.map(|it| it.to_string());
        let is_it = |device: &Device| matches!(device, Device::Tcp { host, .. } if Some(host) == address.as_ref());
        let reader = config
            .readers
            .iter()
            .find(|it| is_it(&it.device))
            .map(|it| &*it.name);
        // Only digits of the coupler's own text go into a line that is to be pasted into a shell.
        let mac = String::from_iter(
            coupler
                .announcement
                .mac
                .matches(|c: char| c.is_ascii_hexdigit()),
        );
        let end = mac[mac.len().saturating_sub(6)..].to_ascii_lowercase();
        let add = address.filter(|_| reader.is_none());
        Self {
            coupler,
            reader,
            add: add.map(|address| format!("sudo ccid-bridge add coupler-{end} tcp://{address}")),
        }
    }

    fn lines(&self) -> Vec<String> {
        let it = &self.coupler.announcement;
        let address = it
            .address
            .map_or("no address".into(), |address| address.to_string());
        let mut head = format!("{address}  {}  {}", it.mac, it.kind);
        head.extend(it.dhcp.filter(|on| *on).map(|_| "  DHCP"));
        head.extend(it.info.as_ref().map(|info| format!("  {info:?}")));
        let far = "  its address is on none of this machine's networks; give the machine one there, or change the coupler's";
        let rest = [
            (it.address.is_some() && !self.coupler.is_near).then(|| far.to_owned()),
            self.reader.map(|name| format!("  it is the reader {name}")),
            self.add.as_ref().map(|add| format!("  {add}")),
        ];
        std::iter::once(head)
            .chain(rest.into_iter().flatten())
            .collect()
    }
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let config = Config::load_or_empty(config);
    let discovery = discover::run(&args.interfaces, Duration::from_secs(args.wait))?;
    discovery.failures.iter().for_each(warn);
    let entries = Vec::from_iter(discovery.couplers.iter().map(|it| Entry::new(it, &config)));
    match entries.len() {
        0 => note(NONE),
        discover::MAX_COUPLERS => warn("the list is full, and there may be more"),
        _ => {}
    }
    if args.json {
        let couplers = entries.iter().map(|entry| {
            let mut json = json!(entry.coupler.announcement);
            json["on_local_network"] = entry.coupler.is_near.into();
            json["reader"] = entry.reader.into();
            json["add"] = entry.add.as_deref().into();
            json
        });
        return print_json(&json!({ "couplers": Vec::from_iter(couplers) }));
    }
    for line in entries.iter().flat_map(Entry::lines) {
        writeln!(io::stdout(), "{}", printable(&line))?;
    }
    Ok(())
}
