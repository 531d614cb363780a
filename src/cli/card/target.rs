//! The card that a command is about: connecting to it, and opening its memory.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::atr::Atr;
use ccid_bridge::card::classic::Keys;
use ccid_bridge::card::identify::Facts;
use ccid_bridge::card::layout::{Layout, Scheme};
use ccid_bridge::card::ndef::Tag;
use ccid_bridge::card::sle::Pin;
use ccid_bridge::card::type2::{Clues, Secret};
use ccid_bridge::card::{Force, Interpreter, Memory, Options};
use ccid_bridge::pcsc::Connection;
use pcsc::Protocols;

use super::options::{self, Access};
use super::visit::visit;
use crate::cli::choice::Choice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Read,
    Write(Force),
}

pub struct Target<'a> {
    pub choice: &'a Choice,
    pub config: Option<&'a Path>,
    pub wait: u32,
}

/// The options with their files read, which must not wait until a card is held.
pub struct Opener<'a> {
    access: &'a Access,
    purpose: Purpose,
    pub keys: Keys,
    secret: Option<Secret>,
    pin: Option<Pin>,
}

impl<'a> Opener<'a> {
    pub fn new(access: &'a Access, purpose: Purpose) -> Result<Self> {
        let secret = |given| Secret::new(&options::secret(given, "password")?);
        Ok(Self {
            access,
            purpose,
            keys: access.keys.load()?,
            secret: access.password.as_deref().map(secret).transpose()?,
            pin: access.pin.as_deref().map(options::pin).transpose()?,
        })
    }

    fn layout(&self, card: &mut Interpreter, atr: &Atr) -> Result<&'static Layout> {
        let name = atr.card_name();
        let known = match self.access.as_classic && atr.is_smart_card() {
            true => Facts::of_reader(card, atr)?.emulated_classic(),
            false => Layout::of_atr(atr),
        };
        let layout = self.access.layout.or(known).with_context(|| {
            match self.access.as_classic {
                true => format!(
                    "this {name} does not say that it emulates a MIFARE Classic; name its --type"
                ),
                false => format!(
                    "the memory of this {name} is not known; name its --type, or use `apdu`"
                ),
            }
        })?;
        // Another type's table would guard the wrong blocks.
        ensure!(
            self.purpose != Purpose::Write(Force::No) || known.is_none_or(|known| known == layout),
            "this {name} is not of the type {}; --force writes it anyway",
            layout.name
        );
        Ok(layout)
    }

    fn run<T>(
        self,
        card: &mut Interpreter,
        atr: &Atr,
        work: impl FnOnce(&mut Memory) -> Result<T>,
    ) -> Result<T> {
        let layout = self.layout(card, atr)?;
        ensure!(
            layout.has_pin() || self.pin.is_none(),
            "only an SLE 4442 has a PIN; nothing was sent"
        );
        ensure!(
            !layout.has_pin() || self.pin.is_some() || self.purpose == Purpose::Read,
            "writing this card needs its --pin"
        );
        let options = Options {
            keys: self.keys,
            pin: self.pin,
            blocks: self.access.blocks.map(usize::from),
            clues: Clues {
                secret: self.secret.as_ref(),
                ..Clues::of(atr)
            },
        };
        let authenticates = self.secret.is_some() && layout.scheme == Scheme::Type2;
        // The sector must be closed while the card is still a MIFARE Classic.
        let open = |card: &mut Interpreter| {
            card.ending_secrets(|card| work(&mut Memory::open(card.lend(), layout, options)?))
        };
        match self.access.as_classic && atr.is_smart_card() {
            true => card.without_tcl(open),
            false if authenticates && card.dialect.springcard => card.without_tracking(open),
            false => open(card),
        }
    }
}

impl Target<'_> {
    pub fn connect(&self) -> Result<Connection> {
        let reader = self.choice.find(self.config)?;
        if self.wait > 0 {
            reader.await_card(Duration::from_secs(self.wait.into()))?;
        }
        Ok(Connection::to_card(&reader, Protocols::ANY))
    }

    /// Runs `work` in one transaction.
    pub fn with_card<T>(
        &self,
        work: impl FnOnce(&mut Interpreter, &Atr) -> Result<T>,
    ) -> Result<T> {
        visit(&mut self.connect()?, |card, atr| {
            work(card, &Atr::parse(atr))
        })
    }

    /// For work that changes the reader itself, which `escapes` leaves to an administrator.
    pub fn commission(&self, work: impl FnOnce(&mut Interpreter) -> Result<()>) -> Result<()> {
        let mut connection = self.connect()?.for_commissioning();
        visit(&mut connection, |reader, _| work(reader))
    }

    pub fn open<T>(
        &self,
        opener: Opener,
        work: impl FnOnce(&mut Memory) -> Result<T>,
    ) -> Result<T> {
        self.with_card(|card, atr| opener.run(card, atr, work))
    }

    pub fn with_memory<T>(
        &self,
        access: &Access,
        purpose: Purpose,
        work: impl FnOnce(&mut Memory) -> Result<T>,
    ) -> Result<T> {
        self.open(Opener::new(access, purpose)?, work)
    }

    pub fn with_tag<T>(
        &self,
        access: &Access,
        purpose: Purpose,
        work: impl FnOnce(Tag) -> Result<T>,
    ) -> Result<T> {
        let opener = Opener::new(access, purpose)?;
        self.with_card(|card, atr| {
            match atr.is_smart_card() && !access.as_classic && access.layout.is_none() {
                true => work(Tag::SmartCard(card)),
                false => opener.run(card, atr, |memory| work(Tag::Storage(memory))),
            }
        })
    }
}
