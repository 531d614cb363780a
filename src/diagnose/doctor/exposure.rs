//! Whether others than the administrator can reconfigure a coupler.

use anyhow::Result;

use super::Report;
use crate::config::{Config, ReaderConfig};
use crate::control;
use crate::proto::{Escapes, Framing, Identity};
use crate::reader::control_socket::{Address, Command};
use crate::springcard::Control;
use crate::springcard::model::Model;
use crate::springcard::register::{TELNET_IS_OPEN, how_to_close_telnet, telnet_is_open};

pub fn escapes(reader: &ReaderConfig, report: &mut Report) {
    if reader.escapes == Escapes::All {
        report.warn(
            &reader.name,
            "escapes = \"all\" lets any application reconfigure the coupler, or leave it blind",
            format!(
                "unless an application needs that, run `ccid-bridge set {} escapes=`",
                reader.name
            ),
        );
    }
}

/// Reads the coupler's registers through the link's owner, between the applications' commands.
pub fn telnet(config: &Config, reader: &ReaderConfig, identity: &Identity, report: &mut Report) {
    // Any other coupler has no network port of its own, or is not reached by it.
    if reader.framing != Framing::Tcp || reader.ble_coupler().is_some() {
        return;
    }
    let name = &reader.name;
    let mut coupler = ThroughOwner {
        address: Address::of(config, reader),
        identity,
    };
    let mut cure_if_open = || -> Result<Option<String>> {
        let model = Model::of(&mut coupler)?;
        let is_open = telnet_is_open(&mut coupler, model.family)?;
        let options = format!(" --reader {name}");
        Ok(is_open.then(|| how_to_close_telnet(model.generation(), &options)))
    };
    match cure_if_open() {
        Ok(None) => {}
        Ok(Some(cure)) => report.warn(name, TELNET_IS_OPEN, cure),
        Err(error) if error.is::<NotInCharge>() => {
            report.ok(name, "its Telnet was not checked, which takes root");
        }
        Err(error) => report.warn(
            name,
            format!("its Telnet could not be checked: {error:#}"),
            format!("look with `sudo ccid-bridge reader info --reader {name}`"),
        ),
    }
}

#[derive(Debug, thiserror::Error)]
#[error("this user is not in charge of the link's owner")]
struct NotInCharge;

struct ThroughOwner<'a> {
    address: Address,
    identity: &'a Identity,
}

impl Control for ThroughOwner<'_> {
    fn escape(&mut self, command: &[u8]) -> Result<Vec<u8>> {
        let command = Command {
            slot: 0,
            is_apdu: false,
            data: command.to_vec(),
        };
        Ok(control::commission(&self.address, command)?.ok_or(NotInCharge)?)
    }

    fn usb_ids(&mut self) -> Option<(u16, u16)> {
        let ids = self.identity.device;
        Some((ids.vendor_id, ids.product_id))
    }
}
