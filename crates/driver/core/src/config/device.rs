//! Parses and prints the `device` setting, which says where a coupler is: a serial port's path,
//! `tcp://HOST[:PORT]` or `ble://ADDRESS`.
//!
//! The `url` crate does not serve here. It refuses an IPv6 address with an interface, and it does
//! not know the `HOST:PORT:` form of SpringCard's own driver.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use crate::text::is_unprintable;
use crate::translate::BleAddress;

/// The port that a TCP coupler listens on unless it is set otherwise (§12.2.2).
pub const DEFAULT_PORT: u16 = 3999;
const FORMS: &str = "write a serial port's full path, tcp://HOST[:PORT] or ble://AA:BB:CC:DD:EE:FF";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Device {
    Serial(PathBuf),
    Tcp { host: String, port: u16 },
    Ble(BleAddress),
}

impl Device {
    /// The same value for every path that leads to one serial port right now.
    pub fn canonical(&self) -> Self {
        match self {
            Self::Serial(path) => {
                Self::Serial(path.canonicalize().unwrap_or_else(|_| path.clone()))
            }
            other => other.clone(),
        }
    }
}

impl From<SocketAddr> for Device {
    fn from(address: SocketAddr) -> Self {
        let host = match address {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => format!("{}%{}", v6.ip(), v6.scope_id()),
            _ => address.ip().to_string(),
        };
        let port = address.port();
        Self::Tcp { host, port }
    }
}

impl FromStr for Device {
    /// The error tells the user what to write instead.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.contains(is_unprintable) {
            return Err("remove the control character from it".into());
        }
        if text.starts_with('/') {
            return Ok(Self::Serial(text.into()));
        }
        match text.split_once("://") {
            Some((scheme, rest)) => {
                let rest = rest.trim().trim_end_matches('/');
                match scheme.trim().to_ascii_lowercase().as_str() {
                    "tcp" => host_and_port(rest),
                    "ble" => rest.parse().map(Self::Ble),
                    _ => Err(FORMS.into()),
                }
            }
            None => vendor_form(text),
        }
    }
}

/// Parses `HOST:PORT:` and `HOST:PORT:0:`, as SpringCard's own TCP driver takes them.
fn vendor_form(text: &str) -> Result<Device, String> {
    let mut fields = text.split(':');
    let (Some(host), Some(port)) = (fields.next(), fields.next()) else {
        return Err(FORMS.into());
    };
    if !port.bytes().all(|byte| byte.is_ascii_digit()) || text.parse::<BleAddress>().is_ok() {
        return Err(FORMS.into());
    }
    let is_plain = matches!(fields.next(), None | Some("" | "0"));
    let has_key = fields.any(|field| !field.is_empty());
    if !is_plain || has_key {
        return Err("only plain TCP is supported, with no key: write tcp://HOST:PORT".into());
    }
    let port = Some(port).filter(|port| !port.is_empty());
    tcp(host, port)
}

fn host_and_port(text: &str) -> Result<Device, String> {
    if let Some((host, after)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        let (address, zone) = host.split_once('%').unwrap_or((host, ""));
        return match (address.parse::<Ipv6Addr>(), after.strip_prefix(':')) {
            (Ok(address), _) if address.is_unicast_link_local() && zone.is_empty() => Err(format!(
                "a link-local address needs its interface, as in tcp://[{address}%eth0]"
            )),
            (Ok(_), port) if port.is_some() || after.is_empty() => tcp(host, port),
            _ => Err("write an IPv6 address as in tcp://[fd00::2]:3999".into()),
        };
    }
    match text.split_once(':') {
        Some((_, port)) if port.contains(':') => {
            Err("put an IPv6 address in brackets, as in tcp://[fd00::2]:3999".into())
        }
        Some((host, port)) => tcp(host, Some(port)),
        None => tcp(text, None),
    }
}

fn tcp(host: &str, port: Option<&str>) -> Result<Device, String> {
    let port = match port.map(|port| port.trim().parse()) {
        None => DEFAULT_PORT,
        Some(Ok(port @ 1..)) => port,
        Some(_) => return Err("the port must be a number from 1 to 65535".into()),
    };
    let host = host.trim();
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-._:%".contains(c);
    let host = match host.parse::<IpAddr>() {
        Ok(address) => address.to_string(),
        Err(_) if host.is_empty() || host.len() > 253 || !host.chars().all(allowed) => {
            return Err("the host must be a name, an IPv4 address or an [IPv6] address".into());
        }
        // The C library would read 010 as octal and fill in missing parts.
        Err(_) if host.chars().all(|c| c.is_ascii_digit() || c == '.') => {
            return Err("an IPv4 address is four numbers up to 255, with no leading zeros".into());
        }
        // An interface's name is case-sensitive.
        Err(_) if host.contains('%') => host.into(),
        Err(_) => host.to_ascii_lowercase(),
    };
    Ok(Device::Tcp { host, port })
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(path) => write!(f, "{}", path.display()),
            Self::Tcp { host, port } if host.contains(':') => write!(f, "tcp://[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "tcp://{host}:{port}"),
            Self::Ble(address) => write!(f, "ble://{address}"),
        }
    }
}
