//! `card info`.

use std::path::PathBuf;

use anyhow::Result;
use ccid_bridge::card::atr::Atr;
use ccid_bridge::card::atr_list;
use ccid_bridge::card::classic::Access;
use ccid_bridge::card::identify::{Facts, Storage};
use ccid_bridge::card::uid::UidFormat;
use ccid_bridge::text::{decode_text, spaced_hex};
use pcsc::State;
use serde_json::{Map, Value, json};

use super::options::{ClassicKeys, ranges};
use super::target::Target;
use super::visit::visit;
use crate::cli::terminal::{Output, labelled, note};

/// Where pcsc-tools looks, in its order.
fn atr_list_paths() -> impl Iterator<Item = PathBuf> {
    let [cache, home] =
        ["XDG_CACHE_HOME", "HOME"].map(|name| std::env::var_os(name).map(PathBuf::from));
    let cache = cache.or_else(|| Some(home.as_ref()?.join(".cache")));
    let shared = ["/usr/local/share/pcsc", "/usr/share/pcsc"]
        .map(|folder| PathBuf::from(folder).join("smartcard_list.txt"));
    let own = [
        cache.map(|it| it.join("smartcard_list.txt")),
        home.map(|it| it.join(".smartcard_list.txt")),
    ];
    own.into_iter().flatten().chain(shared)
}

fn known_as(atr: &[u8]) -> Vec<String> {
    let list = atr_list_paths().find_map(|path| std::fs::read(path).ok());
    match decode_text(&list.unwrap_or_default()) {
        Ok(list) => atr_list::describe(&list, atr),
        Err(error) => {
            crate::cli::terminal::warn(format_args!("smartcard_list.txt: {error}"));
            Vec::new()
        }
    }
}

pub fn run(keys: &ClassicKeys, target: &Target, output: Output) -> Result<()> {
    let (keys, mut connection) = (keys.load()?, target.connect()?);
    let reader = connection.reader.clone();
    let mut dialect = reader.dialect.name;
    let mut has_begun = false;
    let found = visit(&mut connection, |card, bytes| {
        has_begun = true;
        dialect = card.dialect.name;
        let atr = Atr::parse(bytes);
        let facts = Facts::gather(card, &atr)?;
        Ok((
            bytes.to_vec(),
            facts,
            Storage::look(card.lend(), &atr, keys),
        ))
    });
    let (bytes, facts, storage) = found.or_else(|error| match reader.state() {
        // The card has answered, but in no protocol that the reader has.
        Ok(state)
            if !has_begun
                && !state.atr().is_empty()
                && !state.event_state().contains(State::EXCLUSIVE) =>
        {
            note(format_args!("{error:#}; only its ATR is known"));
            Ok((state.atr().into(), Facts::default(), None))
        }
        _ => Err(error),
    })?;

    if let Some(why) = &facts.failure {
        note(format_args!("the card does not say what it is: {why}"));
    }

    let (atr, known_as) = (Atr::parse(&bytes), known_as(&bytes));
    let (pix, uid) = (atr.pix(), facts.uid.as_ref().map(hex::encode_upper));
    let name = facts.product.map_or_else(|| atr.card_name(), String::from);
    let model = storage.as_ref().and_then(|it| it.model);
    let flaw = atr.flaw.map(|flaw| flaw.to_string());
    let protocols: Vec<String> = atr.protocols.iter().map(|n| format!("T={n}")).collect();
    // The coupler gives its low byte first.
    let atqa = facts
        .type_a
        .map(|([low, high], _)| hex::encode_upper([high, low]));
    let sak = facts.type_a.map(|(_, sak)| hex::encode_upper([sak]));
    let applications = facts
        .applications
        .as_ref()
        .map(|list| Vec::from_iter(list.iter().map(|aid| format!("{aid:06X}"))));
    let uid_formats = facts.uid.as_ref().map(|uid| {
        Map::from_iter(
            UidFormat::ALL.map(|format| (format.name().into(), format.write(uid).into())),
        )
    });
    let dotted = |[major, minor]: [u8; 2]| format!("{major:X}.{minor:X}");
    let emulated = facts.emulated_classic().map(|layout| layout.name);
    let access_bits = storage.as_ref().map_or(&[][..], |it| &it.access_bits);
    let json = json!({
        "reader": reader.name(),
        "dialect": dialect,
        "type": name,
        "model": model,
        "uid": uid,
        "uid_formats": uid_formats,
        "standard": pix.and_then(|pix| pix.standard_name()),
        "standard_code": pix.map(|pix| format!("{:02X}", pix.standard)),
        "type_code": pix.map(|pix| format!("{:04X}", pix.name)),
        "blocks": storage.as_ref().map(|it| it.blocks),
        "block_size": storage.as_ref().map(|it| it.block_len),
        "atr": hex::encode_upper(&bytes),
        "atr_flaw": flaw,
        "protocols": protocols,
        "historical_bytes": hex::encode_upper(&atr.historical),
        "atqa": atqa,
        "sak": sak,
        "atqb": facts.atqb.as_ref().map(hex::encode_upper),
        "ats": facts.ats.as_ref().map(hex::encode_upper),
        "bit_rates": facts.bit_rates.map(|[from, to]| json!({ "from_card": from, "to_card": to })),
        "version": facts.desfire.map(|it| json!({ "hardware": dotted(it.hardware), "software": dotted(it.software), "storage": it.storage })),
        "applications": applications,
        "emulates": emulated,
        "access_bits": Vec::from_iter(access_bits.iter().enumerate().map(sector_json)),
        "known_as": known_as,
    });
    let standard = pix.map(|pix| match pix.standard_name() {
        Some(name) => name.into(),
        None => format!("unknown ({:02X})", pix.standard),
    });
    let printed = facts
        .uid
        .as_ref()
        .filter(|_| atr.is_low_frequency())
        .map(|uid| {
            [UidFormat::Decimal10, UidFormat::Wiegand26]
                .map(|format| format.write(uid))
                .join(" ")
        });
    let memory = storage.as_ref().map(|it| {
        format!(
            "{} bytes, in {} blocks of {}",
            it.blocks * it.block_len,
            it.blocks,
            it.block_len
        )
    });
    let historical = Some(&atr.historical).filter(|bytes| pix.is_none() && !bytes.is_empty());
    let mut lines = labelled([
        ("Reader", Some(reader.name())),
        ("Type", Some(name)),
        ("Model", model.map(String::from)),
        ("UID", uid),
        ("As printed", printed),
        ("Standard", standard),
        (
            "Memory",
            memory.or(facts.desfire.map(|it| format!("{} bytes", it.storage))),
        ),
        ("ATR", Some(spaced_hex(&bytes))),
        ("ATR flaw", flaw),
        (
            "Protocols",
            Some(protocols.join(", ")).filter(|list| !list.is_empty()),
        ),
        ("Historical", historical.map(|bytes| spaced_hex(bytes))),
        ("ATQA", atqa),
        ("SAK", sak),
        ("ATQB", facts.atqb.as_deref().map(spaced_hex)),
        (
            "ATS",
            facts
                .ats
                .as_deref()
                .map(|bytes| format!("ends in {}", spaced_hex(bytes))),
        ),
        (
            "Bit rates",
            facts
                .bit_rates
                .map(|[from, to]| format!("{from} kbit/s from the card, {to} to it")),
        ),
        (
            "Version",
            facts.desfire.map(|it| {
                format!(
                    "hardware {}, software {}",
                    dotted(it.hardware),
                    dotted(it.software)
                )
            }),
        ),
        (
            "AIDs",
            applications.map(|list| {
                if list.is_empty() {
                    "none".into()
                } else {
                    list.join(", ")
                }
            }),
        ),
        (
            "Emulates",
            emulated.map(|name| format!("{name}, with --as-classic")),
        ),
    ]);
    lines.extend(access_lines(access_bits));
    if !known_as.is_empty() {
        lines.push("Cards with this ATR, in pcsc-tools' list:".into());
        lines.extend(known_as.iter().map(|line| format!("  {line}")));
    }
    Ok(output.print(&json, lines)?)
}

type Bits = Option<(Access, [u8; 3])>;

const GROUPS: [&str; 4] = ["data 0", "data 1", "data 2", "trailer"];

fn sector_json((sector, bits): (usize, &Bits)) -> Value {
    let group = |rights: Vec<(&str, &str)>| {
        Map::from_iter(
            rights
                .into_iter()
                .map(|(right, keys)| (right.replace(' ', "_"), keys.into())),
        )
    };
    json!({
        "sector": sector,
        "bits": bits.map(|(_, bytes)| hex::encode_upper(bytes)),
        "rights": bits.map(|(access, _)| access.rights().map(group)),
    })
}

/// Sectors with the same bits go together.
fn access_lines(sectors: &[Bits]) -> Vec<String> {
    let mut lines = Vec::new();
    for (first, bits) in sectors.iter().enumerate() {
        let alike = Vec::from_iter((0..sectors.len()).filter(|other| sectors[*other] == *bits));
        let title = format!(
            "{} {}",
            if alike.len() == 1 {
                "Sector"
            } else {
                "Sectors"
            },
            ranges(&alike)
        );
        match bits {
            _ if alike[0] != first => {}
            None => lines.push(format!("{title}: no key fits")),
            Some((access, bytes)) => {
                lines.push(format!("{title}: access bits {}", spaced_hex(bytes)));
                for (group, rights) in GROUPS.iter().zip(access.rights()) {
                    let right = |(right, keys): (&str, &str)| match keys {
                        "" => format!("{right} never"),
                        "AB" => format!("{right} A or B"),
                        key => format!("{right} {key}"),
                    };
                    lines.push(format!(
                        "  {group:8} {}",
                        Vec::from_iter(rights.into_iter().map(right)).join(", ")
                    ));
                }
            }
        }
    }
    lines
}
