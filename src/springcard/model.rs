//! Which kind of coupler this is, found out with escapes that both generations have.

use anyhow::{Result, ensure};

use super::Control;
use super::escape::{Item, text};
use crate::proto::Generation;

/// The couplers that share a set of registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Family {
    /// K663 and the products built on it
    Serial,
    /// E663 and the products built on it
    Network,
    /// CSB6, Prox'N'Roll, CrazyWriter, EasyFinger and H632
    Usb,
    /// M519, E518, SpringPark and Puck, on any link
    #[value(name = "springcore")]
    SpringCore,
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::Serial => "serial",
            Self::Network => "network",
            Self::Usb => "usb",
            Self::SpringCore => "springcore",
        }
    }

    /// A coupler of no known family is read as a K663 is.
    pub fn generation(family: Option<Self>) -> Generation {
        match family {
            Some(Self::SpringCore) => Generation::SpringCore,
            _ => Generation::Classic,
        }
    }

    /// Among the classic ones.
    pub fn of_product(product: &str) -> Option<Self> {
        let product = product.to_ascii_lowercase();
        let is = |marks: &[&str]| marks.iter().any(|mark| product.contains(mark));
        if is(&["e663", "-ip"]) {
            Some(Self::Network)
        } else if is(&["k663", "twistywriter-232", "twistywriter-ttl"]) {
            Some(Self::Serial)
        } else {
            is(&[
                "csb6",
                "csb-hsp",
                "prox'n'roll",
                "crazywriter",
                "easyfinger",
                "h632",
            ])
            .then_some(Self::Usb)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Model {
    pub family: Option<Family>,
    /// Whether neither its ids nor its name gave the generation.
    pub is_guess: bool,
}

impl Model {
    pub fn of(coupler: &mut dyn Control) -> Result<Self> {
        let by_ids = |(vendor, product)| Generation::of(vendor, product);
        let mut generation = coupler.usb_ids().and_then(by_ids);
        // Bluetooth has no descriptors, and not every driver passes them on.
        if generation.is_none() {
            generation = text(coupler, Item::UsbId)?.and_then(|it| by_ids(parse_ids(&it)?));
        }
        let family = match generation {
            Some(Generation::SpringCore) => Some(Family::SpringCore),
            _ => text(coupler, Item::Product)?.and_then(|name| Family::of_product(&name)),
        };
        if generation.is_some() || family.is_some() {
            return Ok(Self {
                family,
                is_guess: false,
            });
        }
        // A guess: only SpringCore's manual lists this item.
        let family = text(coupler, Item::DeviceState)?.map(|_| Family::SpringCore);
        Ok(Self {
            family,
            is_guess: true,
        })
    }

    pub fn generation(self) -> Generation {
        Family::generation(self.family)
    }

    /// On the user's word, unless the coupler itself says that it is of the other generation.
    pub fn taken_as(self, family: Family) -> Result<Self> {
        ensure!(
            self.is_guess || Family::generation(Some(family)) == self.generation(),
            "it is a {} coupler, to which the escapes of --family {} mean something else",
            self.generation().name(),
            family.name()
        );
        Ok(Self {
            family: Some(family),
            is_guess: false,
        })
    }
}

fn parse_ids(text: &str) -> Option<(u16, u16)> {
    match crate::text::parse_hex(text).ok()?[..] {
        [a, b, c, d] => Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))),
        _ => None,
    }
}
