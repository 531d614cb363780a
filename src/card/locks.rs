//! Finds the keys of each sector among those given, and keeps a sector open.

use std::collections::HashMap;

use anyhow::Result;

use super::classic::{Credential, KeyType, Keys, Sector};
use super::interpreter::{Interpreter, Outcome, Refusal};

#[derive(Debug)]
pub struct Locks {
    pub keys: Keys,
    /// `None` where every key has been tried in vain.
    found: HashMap<(Sector, KeyType), Option<Credential>>,
    open: Option<(Sector, KeyType)>,
}

impl Locks {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            found: HashMap::new(),
            open: None,
        }
    }

    /// For when its trailer has changed.
    pub fn forget(&mut self, sector: Sector) {
        self.found.retain(|(other, _), _| *other != sector);
        self.open = None;
    }

    pub fn find(
        &mut self,
        card: &mut Interpreter,
        sector: Sector,
        key_type: KeyType,
    ) -> Result<Option<Credential>> {
        if !self.found.contains_key(&(sector, key_type)) {
            self.unlock(card, sector, key_type)?;
        }
        Ok(self.found.get(&(sector, key_type)).copied().flatten())
    }

    fn unlock(
        &mut self,
        card: &mut Interpreter,
        sector: Sector,
        key_type: KeyType,
    ) -> Result<bool> {
        let lock = (sector, key_type);
        if self.open == Some(lock) {
            return Ok(true);
        }
        let candidates = match self.found.get(&lock) {
            Some(known) => known.iter().copied().collect(),
            None => {
                // Sectors tend to share keys, and a long list is slow.
                let mut keys = self.keys.candidates(sector, key_type);
                keys.sort_by_cached_key(|key| !self.found.values().any(|k| *k == Some(*key)));
                keys
            }
        };
        for key in candidates {
            self.open = None;
            if card.authenticate(sector.blocks().start, key_type, key)? {
                self.found.insert(lock, Some(key));
                self.open = Some(lock);
                return Ok(true);
            }
        }
        self.found.entry(lock).or_insert(None);
        Ok(false)
    }

    /// Runs `action` with one key and, if the access bits refuse that, with the other.
    pub fn attempt<T>(
        &mut self,
        card: &mut Interpreter,
        sector: Sector,
        mut action: impl FnMut(&mut Interpreter, KeyType) -> Result<Outcome<T>>,
    ) -> Result<Outcome<T>> {
        let mut order = KeyType::BOTH;
        order.sort_by_key(|key_type| self.open != Some((sector, *key_type)));
        let (mut refused, mut last) = (Vec::new(), None);
        for key_type in order {
            if self.unlock(card, sector, key_type)? {
                match action(card, key_type)? {
                    Ok(result) => return Ok(Ok(result)),
                    Err(refusal) => last = Some(refusal),
                }
                refused.push(key_type.name());
                self.open = None;
            }
        }
        refused.sort_unstable();
        Ok(Err(Refusal(match last {
            Some(refusal) => format!("refused with {}: {refusal}", refused.join(" and ")),
            None => "no key fits the sector".into(),
        })))
    }
}
