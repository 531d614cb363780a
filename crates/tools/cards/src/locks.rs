//! Finds the keys of each sector among those given, and keeps a sector open.
//!
//! A coupler that tries a key as both types does not say which it was. The two keys that are found
//! for a sector are then merely two different keys, whatever type they are filed under.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::classic::{Access, Credential, Key, KeyType, Keys, Sector};
use super::dialect::KeyPath;
use super::interpreter::{Interpreter, Outcome, Refusal};

#[derive(Debug)]
pub struct Locks {
    pub keys: Keys,
    /// `None` where every key has been tried in vain.
    found: HashMap<(Sector, KeyType), Option<Credential>>,
    /// The keys that have been tried as both types at once, which need no second try.
    tried_as_both: HashSet<(Sector, Credential)>,
    open: Option<(Sector, KeyType)>,
}

impl Locks {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            found: HashMap::new(),
            tried_as_both: HashSet::new(),
            open: None,
        }
    }

    /// For when its trailer has changed.
    pub fn forget(&mut self, sector: Sector) {
        self.found.retain(|(other, _), _| *other != sector);
        self.tried_as_both.retain(|(other, _)| *other != sector);
        self.open = None;
    }

    /// The sector's key of this type, if it is among those given and its type is known.
    pub fn reveal(
        &mut self,
        card: &mut Interpreter,
        sector: Sector,
        access: Option<Access>,
        key_type: KeyType,
    ) -> Result<Option<Key>> {
        let found = self.find(card, sector, key_type)?;
        if card.key_path != KeyPath::EachCommand {
            return Ok(found.and_then(Credential::given));
        }
        // A key B that can be read opens nothing, so any key that fits is key A.
        if access.is_some_and(Access::shows_key_b) && found.is_some() {
            return Ok(found.and_then(Credential::given));
        }
        let other = self.find(card, sector, key_type.other())?;
        let fitting: Vec<Key> = [found, other]
            .into_iter()
            .flatten()
            .filter_map(Credential::given)
            .collect();
        Ok(self.by_name(sector, key_type, &fitting))
    }

    /// Which of the keys that fit has this type, going by what they were given as.
    fn by_name(&self, sector: Sector, key_type: KeyType, fitting: &[Key]) -> Option<Key> {
        let is_named = |key_type, key| self.keys.names(sector, key_type, key);
        let evidence = |ours, theirs| {
            u8::from(is_named(key_type, ours)) + u8::from(is_named(key_type.other(), theirs))
        };
        match *fitting {
            [key] => is_named(key_type, key).then_some(key),
            [first, second] => match evidence(first, second).cmp(&evidence(second, first)) {
                Ordering::Greater => Some(first),
                Ordering::Less => Some(second),
                Ordering::Equal => None,
            },
            _ => None,
        }
    }

    fn find(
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
                keys.retain(|key| !self.tried_as_both.contains(&(sector, *key)));
                keys.sort_by_cached_key(|key| {
                    let fits_elsewhere = self.found.values().any(|k| *k == Some(*key));
                    // A stored key has a type, so it goes last, to stand in for the type that is missing.
                    (!card.tries_both_types(*key), !fits_elsewhere)
                });
                keys
            }
        };
        for key in candidates {
            card.channel.check_interruption()?;
            self.open = None;
            let fits = card.authenticate(sector.blocks().start, key_type, key)?;
            if card.tries_both_types(key) {
                self.tried_as_both.insert((sector, key));
            }
            if fits {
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
        let keys = match (card.key_path, &refused[..]) {
            (KeyPath::EachCommand, [_]) => "the one key that fits".into(),
            _ => refused.join(" and "),
        };
        Ok(Err(Refusal(match last {
            Some(refusal) => format!("refused with {keys}: {refusal}"),
            None => "no key fits the sector".into(),
        })))
    }
}
