//! The lookup of SpringCard's Network Device Discovery Utility, and the answer to it.

use std::net::Ipv4Addr;

use serde::Serialize;

/// Couplers listen on it, and may broadcast their answers to it.
pub const PORT: u16 = 3999;
pub const LOOKUP: &str = "com.springcard.nddu.1:lookup:info=ccid-bridge";
const ANSWER: &str = "com.springcard.nddu.1:device:";

/// Anyone on the network can send one, so its text is not to be trusted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Announcement {
    pub mac: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub address: Option<Ipv4Addr>,
    pub mask: Option<Ipv4Addr>,
    pub gateway: Option<Ipv4Addr>,
    pub dhcp: Option<bool>,
    pub info: Option<String>,
    pub locked: bool,
}

impl Announcement {
    /// Without an address of its own, it has the one that it came from.
    pub fn parse(datagram: &[u8], sender: Ipv4Addr) -> Option<Self> {
        let text = String::from_utf8_lossy(datagram);
        let fields = text
            .strip_prefix(ANSWER)?
            .trim_end_matches(['\0', '\r', '\n']);
        let field = |name: &str| {
            let mut pairs = fields.split(';').filter_map(|pair| pair.split_once('='));
            let (_, value) = pairs.find(|(key, _)| key.trim() == name)?;
            Some(value.trim()).filter(|value| !value.is_empty())
        };
        let is_set = |address: &Ipv4Addr| !address.is_unspecified();
        let address = |name: &str| parse_address(field(name)?).filter(is_set);
        Some(Self {
            mac: field("mac")?.into(),
            kind: field("type").unwrap_or_default().into(),
            address: address("addr").or(Some(sender).filter(is_set)),
            mask: address("mask"),
            gateway: address("gway"),
            dhcp: field("dhcp").map(|value| value != "0"),
            info: field("info").map(String::from),
            locked: field("lock").is_some_and(|value| value != "0"),
        })
    }
}

/// Firmware may print each number with three digits.
fn parse_address(text: &str) -> Option<Ipv4Addr> {
    let numbers: Option<Vec<u8>> = text.split('.').map(|part| part.parse().ok()).collect();
    <[u8; 4]>::try_from(numbers?).ok().map(Ipv4Addr::from)
}
