//! `reader info`.

use anyhow::{Context, Result};
use ccid_bridge::springcard::escape::{self, Item};
use ccid_bridge::springcard::register::{Family, telnet_is_open};
use pcsc::{Attribute, State};
use serde_json::json;

use crate::cli::terminal::{Output, labelled, note};
use ccid_bridge::pcsc::{Connection, Exchange, explain};

const OPEN_TELNET: &str = "Telnet is on with the factory password, so anyone on the network can \
    reconfigure this coupler; run `ccid-bridge reader register set telnet off`, or set \
    telnet-password, and restart the coupler";

#[derive(Default)]
struct Facts {
    vendor: Option<String>,
    product: Option<String>,
    serial_number: Option<String>,
    firmware: Option<String>,
    usb_id: Option<String>,
    slot_name: Option<String>,
    family: Option<Family>,
    warnings: Vec<String>,
}

fn from_coupler(coupler: &mut Exchange, slot: u8) -> Result<Facts> {
    let mut text = |item| escape::text(coupler, item);
    let mut facts = Facts {
        vendor: text(Item::Vendor)?,
        product: text(Item::Product)?,
        serial_number: text(Item::SerialNumber)?,
        firmware: text(Item::Version)?,
        usb_id: text(Item::UsbId)?,
        slot_name: text(Item::SlotName(slot))?,
        ..Facts::default()
    };
    facts.family = facts.product.as_deref().and_then(Family::of_product);
    match telnet_is_open(coupler, facts.family) {
        Ok(false) => {}
        Ok(true) => facts.warnings.push(OPEN_TELNET.into()),
        Err(error) => facts
            .warnings
            .push(format!("Telnet may be open: {error:#}")),
    }
    Ok(facts)
}

fn from_driver(driver: &Exchange) -> Facts {
    Facts {
        vendor: driver.attribute(Attribute::VendorName),
        product: driver.attribute(Attribute::VendorIfdType),
        serial_number: driver.attribute(Attribute::VendorIfdSerialNo),
        ..Facts::default()
    }
}

pub fn run(mut connection: Connection, output: Output) -> Result<()> {
    let reader = connection.reader.clone();
    let facts = connection.transaction(|exchange| {
        if !reader.dialect.springcard {
            return Ok(from_driver(exchange));
        }
        match from_coupler(exchange, reader.slot()) {
            Err(error) if !exchange.offers_escapes() => Ok(Facts {
                warnings: vec![format!("{error:#}")],
                ..from_driver(exchange)
            }),
            facts => facts.with_context(|| reader.name()),
        }
    })?;
    let has_card = reader
        .state()
        .map_err(explain)?
        .event_state()
        .contains(State::PRESENT);
    let family = facts.family.map(Family::name);
    let json = json!({
        "reader": reader.name(),
        "vendor": facts.vendor,
        "product": facts.product,
        "serial_number": facts.serial_number,
        "firmware": facts.firmware,
        "usb_id": facts.usb_id,
        "slot": reader.slot(),
        "slot_name": facts.slot_name,
        "card_present": has_card,
        "dialect": reader.dialect.name,
        "family": family,
        "warnings": facts.warnings,
    });
    let lines = labelled([
        ("Reader", Some(reader.name())),
        ("Vendor", facts.vendor),
        ("Product", facts.product),
        ("Serial number", facts.serial_number),
        ("Firmware", facts.firmware),
        ("USB ID", facts.usb_id),
        ("Slot", facts.slot_name),
        (
            "Card",
            Some(if has_card { "present" } else { "none" }.into()),
        ),
        ("Dialect", Some(reader.dialect.name.into())),
        ("Registers", family.map(|family| format!("{family} family"))),
    ]);
    let printed = output.print(&json, lines);
    (facts.warnings.iter()).for_each(|warning| note(format_args!("warning: {warning}")));
    Ok(printed?)
}
