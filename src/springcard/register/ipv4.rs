//! A register of IPv4 addresses: an E663's three, or SpringCore's five, which can also say "DHCP".

use std::net::Ipv4Addr;

use anyhow::{Context, Result};

use super::normal;

pub const FIELDS: [&str; 5] = ["address", "mask", "gateway", "dns1", "dns2"];
/// An address of zero.
pub const DHCP: &str = "dhcp";

fn addresses(bytes: &[u8]) -> Vec<Ipv4Addr> {
    bytes
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(Ipv4Addr::from)
        .collect()
}

fn has_dhcp(bytes: &[u8]) -> bool {
    bytes.len() == 4 * FIELDS.len()
}

pub fn fields(count: usize) -> Vec<(&'static str, String)> {
    let values = |name: &str| match (name, count == FIELDS.len()) {
        ("address", true) => format!("four numbers with dots, or {DHCP}"),
        _ => "four numbers with dots".into(),
    };
    FIELDS[..count]
        .iter()
        .map(|name| (*name, values(name)))
        .collect()
}

pub fn decode(bytes: &[u8]) -> Vec<String> {
    let spell = |(index, address): (usize, Ipv4Addr)| match index {
        0 if address.is_unspecified() && has_dhcp(bytes) => DHCP.into(),
        _ => address.to_string(),
    };
    addresses(bytes)
        .into_iter()
        .enumerate()
        .map(spell)
        .collect()
}

/// `None` if the text is no address.
pub fn set(bytes: &mut [u8], index: usize, text: &str) -> Option<Result<()>> {
    let (address, prefix) = match (index, text.split_once('/')) {
        (0, Some((address, prefix))) => (address, Some(prefix)),
        (0, _) if has_dhcp(bytes) && normal(text) == DHCP => ("0.0.0.0", None),
        (2.., _) if normal(text) == "none" => ("0.0.0.0", None),
        _ => (text, None),
    };
    let address: Ipv4Addr = address.trim().parse().ok()?;
    bytes[4 * index..][..4].copy_from_slice(&address.octets());
    Some(prefix.map_or(Ok(()), |prefix| {
        let prefix = prefix.parse().ok().filter(|n| (1..=32u32).contains(n));
        let prefix = prefix.context("the number after / is from 1 to 32")?;
        bytes[4..8].copy_from_slice(&(u32::MAX << (32 - prefix)).to_be_bytes());
        Ok(())
    }))
}

/// Any of these would leave the coupler out of reach.
pub fn flaw(bytes: &[u8]) -> Option<String> {
    let [address, mask, gateway, ..] = addresses(bytes)[..] else {
        return None;
    };
    let (bits, host) = (mask.to_bits(), address & !mask);
    let at_edge = bits.trailing_zeros() > 1 && (host.is_unspecified() || host == !mask);
    if address.is_unspecified() && has_dhcp(bytes) {
        None
    } else if bits == 0 || bits.leading_ones() + bits.trailing_zeros() != 32 {
        Some(format!("{mask} is no network mask"))
    } else if at_edge || matches!(address.octets()[0], 0 | 127 | 224..) {
        Some(format!(
            "no host can have the address {address} with the mask {mask}"
        ))
    } else if !gateway.is_unspecified() && (gateway & mask != address & mask || gateway == address)
    {
        Some(format!(
            "the gateway {gateway} is not another host on the network of {address}"
        ))
    } else {
        None
    }
}
