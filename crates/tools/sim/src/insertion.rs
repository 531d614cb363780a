//! Which card an order puts in which slot: a new one, or one from the wallet.

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::Coupler;
use super::card::{self, Card, Kind, Scripted};
use super::wallet::Pocket;
use crate::text::{parse_hex, read_limited};

#[derive(Clone, Debug, Args)]
pub struct Slot {
    /// The slot, counted from 0
    #[arg(long, default_value_t = 0)]
    pub slot: u8,
}

impl Slot {
    pub(super) fn of(&self, coupler: &mut Coupler) -> Result<u8, String> {
        let count = coupler.identity().capabilities.slots;
        let message = || format!("there is no slot {}: the last is {}", self.slot, count - 1);
        Some(self.slot)
            .filter(|slot| *slot < count)
            .ok_or_else(message)
    }
}

#[derive(Clone, Debug, Args)]
pub struct Insertion {
    /// [default: echo, or the card that has the dump's size]
    #[arg(value_enum)]
    kind: Option<Kind>,
    /// Fill a storage card from this dump
    #[arg(long, value_name = "FILE")]
    pub(super) dump: Option<PathBuf>,
    /// Play this recorded exchange, such as `apdu`, `trace --show apdu`, scriptor or pyscard prints
    #[arg(long, value_name = "FILE", conflicts_with_all = ["kind", "dump"])]
    pub(super) script: Option<PathBuf>,
    /// Answer from the script in any order and any number of times, as a SAM does
    #[arg(long, requires = "script", conflicts_with_all = ["kind", "dump"])]
    any_order: bool,
    /// The card's UID in hexadecimal; by default each card gets a new one
    #[arg(long)]
    uid: Option<String>,
    /// Keep the card under this name; with no kind, dump or script, present that card again as it was left
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    pub name: Option<String>,
    #[command(flatten)]
    pub slot: Slot,
}

impl Insertion {
    /// Returns the pocket of the card, if the order presents a named one again.
    pub fn known_card(&self, coupler: &mut Coupler) -> Result<Option<Pocket>, String> {
        self.slot.of(coupler)?;
        let is_new = self.kind.is_some() || self.dump.is_some() || self.script.is_some();
        match &self.name {
            Some(_) if !is_new && self.uid.is_some() => {
                Err("a named card keeps its UID; to make a new one, give its kind".into())
            }
            Some(name) if !is_new => coupler.wallet.find(name).map(Some),
            _ => Ok(None),
        }
    }

    /// Makes the card, or takes it from its pocket or from a slot of this coupler.
    pub fn fetch(
        &self,
        coupler: &mut Coupler,
        now: Instant,
    ) -> Result<(Box<dyn Card>, Option<Pocket>), String> {
        let Some(pocket) = self.known_card(coupler)? else {
            let card = self.make(coupler)?;
            let pocket = self.name.as_ref().map(|name| coupler.wallet.add(name));
            return Ok((card, pocket));
        };
        if let Some(slot) = coupler.slot_holding(&pocket) {
            coupler.remove(now, slot);
        }
        let card = pocket.take().ok_or("that card is on another reader")?;
        Ok((card, Some(pocket)))
    }

    fn make(&self, coupler: &mut Coupler) -> Result<Box<dyn Card>, String> {
        let uid = self.uid.as_deref().map(parse_hex).transpose()?;
        let kind = self.kind.unwrap_or_default();
        if let Some(path) = &self.script {
            let card = Scripted::load(
                path,
                self.slot.slot,
                self.any_order,
                uid,
                coupler.new_uid(),
                coupler.surprises.clone(),
            )?;
            return Ok(Box::new(card));
        }
        Ok(match (&self.dump, uid) {
            (Some(path), uid) => {
                let unreadable = |error| format!("cannot read {path:?}: {error}");
                let image = read_limited(path).map_err(unreadable)?;
                card::from_dump(self.kind, &image, uid, coupler.new_uid())?
            }
            (None, Some(uid)) => kind.make(kind.check_uid(uid)?),
            (None, None) => kind.make(coupler.new_uid()),
        })
    }

    /// Returns the UID.
    pub(super) fn insert(&self, coupler: &mut Coupler, now: Instant) -> Result<String, String> {
        let (card, pocket) = self.fetch(coupler, now)?;
        let uid = hex::encode_upper(card.uid());
        coupler.insert_from(now, self.slot.slot, card, pocket);
        Ok(uid)
    }
}
