//! The cards that have a name. They last for the whole run, also while they are on no reader.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::card::Card;
use crate::text::printable;

/// Where a named card is kept while it is in no slot. Clones are the same pocket.
#[derive(Clone, Debug, Default)]
pub struct Pocket(Arc<Mutex<Option<Box<dyn Card>>>>);

impl Pocket {
    pub fn put(&self, card: Box<dyn Card>) {
        *self.0.lock() = Some(card);
    }

    pub fn take(&self) -> Option<Box<dyn Card>> {
        self.0.lock().take()
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

#[derive(Debug, Default)]
struct Contents {
    pockets: BTreeMap<String, Pocket>,
    cards_made: u32,
}

/// Clones share the cards, so that a card can go from one coupler to another.
#[derive(Clone, Debug, Default)]
pub struct Wallet(Arc<Mutex<Contents>>);

impl Wallet {
    /// Returns a UID that no earlier card had.
    pub fn new_uid(&self) -> Vec<u8> {
        let mut contents = self.0.lock();
        contents.cards_made += 1;
        let uid = 0x04A1_B2C2_u32.wrapping_add(contents.cards_made);
        uid.to_be_bytes().into()
    }

    /// Returns an empty pocket for a new card. An earlier card of that name loses the name.
    pub fn add(&self, name: &str) -> Pocket {
        let pocket = Pocket::default();
        self.0.lock().pockets.insert(name.into(), pocket.clone());
        pocket
    }

    pub fn find(&self, name: &str) -> Result<Pocket, String> {
        let pocket = self.0.lock().pockets.get(name).cloned();
        pocket.ok_or_else(|| {
            let name = printable(name);
            format!("no card is named {name}; to make one, give its kind, --dump or --script")
        })
    }
}
