//! A shared PC/SC handle, and the transactions on it.

use anyhow::{Context as _, Result, bail, ensure};
use pcsc::ffi::DWORD;
use pcsc::{Attribute, Disposition, Error, Protocols, ShareMode, Transaction};

use super::handle::{Handle, connect, has_protocol};
use super::{Forbidden, Reader, explain};
use crate::card::Channel;
use crate::card::dialect::{Dialect, UFR};
use crate::control;
use crate::reader::control_socket::{Address, Command, GET_ADDRESS};
use crate::springcard::Control;
use crate::translate::ufr;

/// PC/SC part 10.
const GET_FEATURE_REQUEST: DWORD = 3400;
const FEATURE_GET_TLV_PROPERTIES: u8 = 0x12;
const FEATURE_CCID_ESC_COMMAND: u8 = 0x13;
const PROPERTY_ID_VENDOR: u8 = 11;
const PROPERTY_ID_PRODUCT: u8 = 12;
/// libccid's code, for a driver that lists none.
const USUAL_ESCAPE: DWORD = 1;
/// How often cards may come, go or be reset between connecting and starting a transaction.
const TRIES: usize = 5;

/// Connects for one short APDU at a time. It begins no transaction, since pcscd makes
/// an application that meets one sleep for 100 ms.
pub(super) struct Bystander<'a>(pub &'a Reader);

impl Bystander<'_> {
    fn try_transmit(&self, apdu: &[u8]) -> Result<Vec<u8>, Error> {
        let (context, name) = (&self.0.context, &self.0.pcsc_name);
        let mut handle = Handle(None);
        let card = connect(context, name, ShareMode::Shared, Protocols::ANY)?;
        let mut buffer = [0; pcsc::MAX_BUFFER_SIZE];
        Ok(handle.0.insert(card).transmit(apdu, &mut buffer)?.into())
    }
}

impl Channel for Bystander<'_> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        let mut tries = 1;
        loop {
            match self.try_transmit(apdu) {
                Err(Error::ResetCard | Error::RemovedCard) if tries < TRIES => tries += 1,
                result => return result.map_err(explain),
            }
        }
    }

    fn reset(&mut self) -> Result<()> {
        bail!("another application may be using the card")
    }
}

#[expect(missing_debug_implementations, reason = "the pcsc crate has none")]
pub struct Connection {
    pub reader: Reader,
    mode: (ShareMode, Protocols),
    is_for_commissioning: bool,
    handle: Handle,
}

impl Connection {
    pub fn to_card(reader: &Reader, protocols: Protocols) -> Self {
        Self {
            reader: reader.clone(),
            mode: (ShareMode::Shared, protocols),
            is_for_commissioning: false,
            handle: Handle(None),
        }
    }

    /// Its commands are for the coupler itself. If this user is in charge of the link's owner,
    /// they go through the owner's socket, where `escapes` does not apply.
    pub fn for_commissioning(self) -> Self {
        Self {
            is_for_commissioning: true,
            ..self
        }
    }

    /// To the reader itself, with or without a card.
    pub fn to_reader(reader: &Reader) -> Self {
        Self {
            mode: (ShareMode::Direct, Protocols::UNDEFINED),
            ..Self::to_card(reader, Protocols::UNDEFINED).for_commissioning()
        }
    }

    /// Other applications wait while `work` runs, so it must not wait for the user.
    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Exchange) -> Result<T>) -> Result<T> {
        let (reader, mode) = (&self.reader, self.mode);
        let is_for_commissioning = self.is_for_commissioning;
        // Once a card has been used, its reset or removal is news for the user.
        let may_start_over = self.handle.0.is_none() || mode.0 == ShareMode::Direct;
        let mut tries = 1;
        loop {
            let card = match self.handle.0.take() {
                Some(card) => Ok(card),
                None => connect(&reader.context, &reader.pcsc_name, mode.0, mode.1),
            };
            let error = match card.and_then(|card| self.handle.0.insert(card).transaction()) {
                Ok(transaction) => {
                    let mut exchange = Exchange {
                        transaction,
                        mode,
                        escape_code: None,
                        owner: None,
                        slot: reader.slot(),
                        has_lost_card: false,
                        dialect: reader.dialect,
                    };
                    // Its label may be anything.
                    if !reader.dialect_is_given && exchange.is_ufr() {
                        exchange.dialect = &UFR;
                    }
                    if is_for_commissioning {
                        exchange.owner = exchange.find_owner();
                    }
                    return work(&mut exchange);
                }
                Err(error) => error,
            };
            self.handle = Handle(None);
            let passing = matches!(error, Error::ResetCard | Error::RemovedCard);
            if !(passing && may_start_over && tries < TRIES) {
                return Err(explain(error).context(reader.name()));
            }
            tries += 1;
        }
    }
}

#[expect(missing_debug_implementations, reason = "the pcsc crate has none")]
pub struct Exchange<'a> {
    transaction: Transaction<'a>,
    mode: (ShareMode, Protocols),
    escape_code: Option<DWORD>,
    /// Where commands go first, if this is a reader of ours and they are for commissioning.
    owner: Option<Address>,
    slot: u8,
    /// A reconnect has failed, so the handle may have no protocol, or be for the next card.
    has_lost_card: bool,
    pub dialect: &'static Dialect,
}

impl Exchange<'_> {
    pub fn atr(&self) -> Result<Vec<u8>> {
        Ok(self
            .transaction
            .status2_owned()
            .map_err(explain)?
            .atr()
            .into())
    }

    /// A text that the driver has about the reader.
    pub fn attribute(&self, attribute: Attribute) -> Option<String> {
        let bytes = self.transaction.get_attribute_owned(attribute).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        Some(text.trim_end_matches('\0').to_owned()).filter(|text| !text.is_empty())
    }

    /// Whether this is a uFR behind our driver.
    pub fn is_ufr(&self) -> bool {
        self.attribute(Attribute::VendorName)
            .is_some_and(|name| name == ufr::VENDOR)
    }

    fn reconnect(&mut self, disposition: Disposition) -> Result<()> {
        if self.has_lost_card {
            return Err(explain(Error::RemovedCard));
        }
        let (share, protocols) = self.mode;
        let mut result = self.transaction.reconnect(share, protocols, disposition);
        if result.is_ok() && share != ShareMode::Direct && !has_protocol(&self.transaction) {
            result = Err(Error::RemovedCard);
        }
        self.has_lost_card = result.is_err();
        result.map_err(explain).context("cannot reset the card")
    }

    fn control(&self, code: DWORD, data: &[u8]) -> Result<Vec<u8>, Error> {
        let mut buffer = vec![0; pcsc::MAX_BUFFER_SIZE_EXTENDED];
        Ok(self.transaction.control(code, data, &mut buffer)?.into())
    }

    /// Only our own driver knows this control code.
    fn find_owner(&self) -> Option<Address> {
        let json = self.control(pcsc::ctl_code(GET_ADDRESS.into()), &[]).ok()?;
        serde_json::from_slice(&json).ok()
    }

    /// Returns `None`, with nothing sent, if the command must take an application's way.
    fn send_through_owner(&self, is_apdu: bool, data: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(owner) = &self.owner else {
            return Ok(None);
        };
        let command = Command {
            slot: self.slot,
            is_apdu,
            data: data.into(),
        };
        Ok(control::commission(owner, command)?)
    }

    /// libccid does not, unless its configuration allows them.
    pub fn offers_escapes(&self) -> bool {
        self.find_escape_code().is_some()
    }

    fn find_escape_code(&self) -> Option<DWORD> {
        self.feature(FEATURE_CCID_ESC_COMMAND)
    }

    /// Its control code.
    fn feature(&self, feature: u8) -> Option<DWORD> {
        let features = self
            .control(pcsc::ctl_code(GET_FEATURE_REQUEST), &[])
            .ok()?;
        Some(u32::from_be_bytes(tlv_value(&features, feature)?).into())
    }
}

fn tlv_value<const N: usize>(mut items: &[u8], wanted: u8) -> Option<[u8; N]> {
    while let [tag, length, rest @ ..] = items {
        let (value, after) = rest.split_at_checked(usize::from(*length))?;
        if *tag == wanted {
            return value.try_into().ok();
        }
        items = after;
    }
    None
}

fn check_length(command: &[u8]) -> Result<()> {
    let (len, max) = (command.len(), pcsc::MAX_BUFFER_SIZE_EXTENDED);
    ensure!(
        len <= max,
        "the command has {len} bytes, and pcscd takes at most {max}"
    );
    Ok(())
}

impl Channel for Exchange<'_> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>> {
        check_length(apdu)?;
        if self.has_lost_card {
            return Err(explain(Error::RemovedCard));
        }
        if let Some(answer) = self.send_through_owner(true, apdu)? {
            return Ok(answer);
        }
        let mut buffer = vec![0; pcsc::MAX_BUFFER_SIZE_EXTENDED];
        match self.transaction.transmit(apdu, &mut buffer) {
            Ok(answer) => Ok(answer.into()),
            // pcscd has one error for an APDU that is refused and for one that fails.
            Err(error @ Error::NotTransacted) if self.owner.is_some() => Err(explain(error)
                .context("the reader's `escapes` may forbid this, so try it with sudo")),
            Err(error @ Error::NotTransacted) if apdu.starts_with(&[0xFF]) => {
                Err(explain(error).context("the reader's `escapes` may forbid this command"))
            }
            Err(error) => Err(explain(error)),
        }
    }

    fn reset(&mut self) -> Result<()> {
        self.reconnect(Disposition::ResetCard)
    }

    fn power_cycle(&mut self) -> Result<()> {
        // A reconnect would reach the next card, and take its power away under its application.
        self.atr()?;
        self.reconnect(Disposition::UnpowerCard)
    }
}

impl Control for Exchange<'_> {
    fn usb_ids(&mut self) -> Option<(u16, u16)> {
        let properties = self
            .control(self.feature(FEATURE_GET_TLV_PROPERTIES)?, &[])
            .ok()?;
        let id = |property| tlv_value(&properties, property).map(u16::from_le_bytes);
        id(PROPERTY_ID_VENDOR).zip(id(PROPERTY_ID_PRODUCT))
    }

    fn escape(&mut self, command: &[u8]) -> Result<Vec<u8>> {
        check_length(command)?;
        if let Some(answer) = self.send_through_owner(false, command)? {
            return Ok(answer);
        }
        self.escape_code = self.escape_code.or_else(|| self.find_escape_code());
        let code = self.escape_code.unwrap_or(pcsc::ctl_code(USUAL_ESCAPE));
        self.control(code, command)
            .map_err(|error| {
                match self.escape_code {
            Some(_) if error == Error::UnsupportedFeature => Forbidden.into(),
            Some(_) => explain(error),
            None => explain(error).context(
                "the driver offers no escapes; for a USB reader, set ifdDriverOptions to 0x0001 \
                 in libccid's Info.plist and restart pcscd",
            ),
        }
            })
    }
}
