//! `reader info`.

use anyhow::{Context, Result};
use ccid_bridge::proto::Generation;
use ccid_bridge::springcard::Control;
use ccid_bridge::springcard::escape::{self, Item};
use ccid_bridge::springcard::model::{Family, Model};
use ccid_bridge::springcard::register::{TELNET_IS_OPEN, how_to_close_telnet, telnet_is_open};
use pcsc::{Attribute, State};
use serde_json::json;

use super::coupler::Coupler;
use crate::cli::terminal::{Output, labelled, note};
use ccid_bridge::pcsc::{Connection, Exchange, Forbidden, explain};

#[derive(Default)]
struct Facts {
    vendor: Option<String>,
    product: Option<String>,
    serial_number: Option<String>,
    firmware: Option<String>,
    usb_id: Option<String>,
    slot_name: Option<String>,
    revision: Option<String>,
    firmware_name: Option<String>,
    ethernet_address: Option<String>,
    model: Option<Model>,
    warnings: Vec<String>,
}

fn from_coupler(coupler: &mut dyn Control, slot: u8) -> Result<Facts> {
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
    let model = *facts.model.insert(Model::of(coupler)?);
    if model.generation() == Generation::SpringCore {
        facts.revision = escape::text(coupler, Item::Revision)?;
        facts.firmware_name = escape::text(coupler, Item::FirmwareName)?;
        facts.ethernet_address = escape::text(coupler, Item::EthernetAddress)?;
    }
    match telnet_is_open(coupler, model.family) {
        Ok(false) => {}
        Ok(true) => {
            let cure = how_to_close_telnet(model.generation(), "");
            facts.warnings.push(format!("{TELNET_IS_OPEN}; {cure}"));
        }
        Err(error) if error.is::<Forbidden>() => {}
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

/// A driver that passes no escapes on still knows a few facts itself.
fn through_pcscd(connection: &mut Connection) -> Result<Facts> {
    let reader = connection.reader.clone();
    connection.transaction(|exchange| {
        if !exchange.dialect.springcard {
            let is_ours = exchange.is_ufr();
            let firmware = is_ours
                .then(|| escape::text(exchange, Item::Version).ok()?)
                .flatten();
            return Ok(Facts {
                firmware,
                ..from_driver(exchange)
            });
        }
        match from_coupler(exchange, reader.slot()) {
            Err(error) if !exchange.offers_escapes() || error.is::<Forbidden>() => Ok(Facts {
                warnings: vec![format!("{error:#}")],
                ..from_driver(exchange)
            }),
            facts => facts.with_context(|| reader.name()),
        }
    })
}

pub fn run(mut coupler: Coupler, output: Output) -> Result<()> {
    let name = coupler.name();
    let dialect = coupler.dialect()?;
    let (facts, slot, has_card) = match &mut coupler {
        Coupler::InService(connection) => {
            let facts = through_pcscd(connection)?;
            let state = connection.reader.state().map_err(explain)?.event_state();
            (
                facts,
                connection.reader.slot(),
                state.contains(State::PRESENT),
            )
        }
        Coupler::AtDevice(coupler) => {
            let slot = coupler.slot;
            (from_coupler(coupler, slot)?, slot, coupler.has_card())
        }
    };
    let family = facts.model.and_then(|it| it.family).map(Family::name);
    let generation = facts.model.map(|it| it.generation().name());
    let is_guess = facts.model.is_some_and(|it| it.is_guess);
    let json = json!({
        "reader": name,
        "vendor": facts.vendor,
        "product": facts.product,
        "serial_number": facts.serial_number,
        "firmware": facts.firmware,
        "usb_id": facts.usb_id,
        "slot": slot,
        "slot_name": facts.slot_name,
        "card_present": has_card,
        "dialect": dialect.name,
        "family": family,
        "generation": generation,
        "generation_is_guess": is_guess,
        "revision": facts.revision,
        "firmware_name": facts.firmware_name,
        "ethernet_address": facts.ethernet_address,
        "warnings": facts.warnings,
    });
    let lines = labelled([
        ("Reader", Some(name)),
        ("Vendor", facts.vendor),
        ("Product", facts.product),
        ("Serial number", facts.serial_number),
        ("Firmware", facts.firmware),
        ("Revision", facts.revision),
        ("Firmware name", facts.firmware_name),
        (
            "Generation",
            generation.map(|name| format!("{name}{}", if is_guess { " (a guess)" } else { "" })),
        ),
        ("USB ID", facts.usb_id),
        ("Ethernet", facts.ethernet_address),
        ("Slot", facts.slot_name),
        (
            "Card",
            Some(if has_card { "present" } else { "none" }.into()),
        ),
        ("Dialect", Some(dialect.name.into())),
        ("Registers", family.map(|family| format!("{family} family"))),
    ]);
    let printed = output.print(&json, lines);
    (facts.warnings.iter()).for_each(|warning| note(format_args!("warning: {warning}")));
    Ok(printed?)
}
