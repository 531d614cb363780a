//! `card info`.

use anyhow::Result;
use ccid_bridge::card::atr::Atr;
use ccid_bridge::card::classic::Keys;
use ccid_bridge::card::layout::{Layout, Size};
use ccid_bridge::card::{Interpreter, Memory};
use ccid_bridge::text::spaced_hex;
use serde_json::json;

use crate::cli::terminal::{Output, labelled};
use ccid_bridge::pcsc::Connection;

pub fn run(mut connection: Connection, output: Output) -> Result<()> {
    let (reader, dialect) = (connection.reader.name(), connection.reader.dialect);
    let (bytes, uid, size) = connection.transaction(|exchange| {
        let bytes = exchange.atr()?;
        let atr = Atr::parse(&bytes);
        let mut card = Interpreter::new(exchange, dialect);
        let uid = if atr.contactless { card.uid()? } else { None };
        // A mere look must not reset the card under another application.
        let harmless = |layout: &&Layout| {
            matches!(layout.size, Size::Exactly(_)) || !dialect.reset_after_refusal
        };
        let layout = atr.pix().and_then(Layout::of).filter(harmless);
        let memory =
            layout.and_then(|layout| Memory::open(card, layout, Keys::default(), None).ok());
        Ok((
            bytes,
            uid,
            memory.map(|m| (m.blocks(), m.block_len(), m.model())),
        ))
    })?;

    let atr = Atr::parse(&bytes);
    let (pix, uid) = (atr.pix(), uid.map(hex::encode_upper));
    let model = size.and_then(|(.., model)| model);
    let flaw = atr.flaw.map(|flaw| flaw.to_string());
    let protocols: Vec<String> = atr.protocols.iter().map(|n| format!("T={n}")).collect();
    let json = json!({
        "reader": reader,
        "dialect": dialect.name,
        "type": atr.card_name(),
        "model": model,
        "uid": uid,
        "standard": pix.and_then(|pix| pix.standard_name()),
        "standard_code": pix.map(|pix| format!("{:02X}", pix.standard)),
        "type_code": pix.map(|pix| format!("{:04X}", pix.name)),
        "blocks": size.map(|(blocks, ..)| blocks),
        "block_size": size.map(|(_, len, _)| len),
        "atr": hex::encode_upper(&bytes),
        "atr_flaw": flaw,
        "protocols": protocols,
        "historical_bytes": hex::encode_upper(&atr.historical),
    });
    let standard = pix.map(|pix| match pix.standard_name() {
        Some(name) => name.into(),
        None => format!("unknown ({:02X})", pix.standard),
    });
    let memory =
        size.map(|(blocks, len, _)| format!("{} bytes, in {blocks} blocks of {len}", blocks * len));
    let historical = Some(&atr.historical).filter(|bytes| pix.is_none() && !bytes.is_empty());
    let lines = labelled([
        ("Reader", Some(reader)),
        ("Type", Some(atr.card_name())),
        ("Model", model.map(String::from)),
        ("UID", uid),
        ("Standard", standard),
        ("Memory", memory),
        ("ATR", Some(spaced_hex(&bytes))),
        ("ATR flaw", flaw),
        (
            "Protocols",
            Some(protocols.join(", ")).filter(|list| !list.is_empty()),
        ),
        ("Historical", historical.map(|bytes| spaced_hex(bytes))),
    ]);
    Ok(output.print(&json, lines)?)
}
