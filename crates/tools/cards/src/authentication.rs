//! Hands keys to a reader, and ends what they have opened.
//!
//! Applications share the reader's key slots with us, and a gate may load its key only once. So a
//! key goes with the command wherever the reader allows that, and into a slot only where it does not.

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::classic::{BLOCK_LEN, Credential, Key, KeyType, Sector};
use super::dialect::KeyPath;
use super::instruction::{AUTHENTICATE, LOAD_KEY};
use super::interpreter::{Interpreter, Refusal, addressed, with_length};
use super::status::StatusWord;

/// In LOAD KEY's P1, and in a key's index.
const NON_VOLATILE: u8 = 0x20;
/// How readers say that they do not have an instruction, or not in that form.
const NO_SUCH_COMMAND: [u16; 5] = [0x6700, 0x6800, 0x6A81, 0x6D00, 0x6E00];

pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!(error))?;
    Ok(bytes)
}

/// `key` is the key's index in the reader, or the key itself.
fn general_authenticate(block: usize, key_type: KeyType, key: &[u8]) -> Result<Vec<u8>> {
    let [high, low] = u16::try_from(block)?.to_be_bytes();
    let data = [&[1, high, low, key_type.code()], key].concat();
    addressed(AUTHENTICATE, 0, &with_length(&data)?)
}

impl Interpreter<'_> {
    fn load_key(&mut self, place: u8, index: u8, key: &[u8]) -> Result<()> {
        let hint = format!("is --dialect {} right for this reader?", self.dialect.name);
        let apdu = addressed(
            LOAD_KEY,
            u16::from_be_bytes([place, index]).into(),
            &with_length(key)?,
        )?;
        self.command(&apdu)?
            .map(drop)
            .with_context(|| format!("cannot load a key ({hint})"))
    }

    fn index_to_load(&self, number: u8, key_type: KeyType) -> u8 {
        match key_type {
            KeyType::A => number,
            KeyType::B => number + self.dialect.key_b_offset,
        }
    }

    fn check_stored(&self, number: u8) -> Result<u8> {
        match (self.dialect.stored_keys, self.dialect.name) {
            (0, name) => bail!("a {name} reader stores no keys"),
            (count, name) if number >= count => bail!(
                "a {name} reader's stored keys are numbered from 0 to {}",
                count - 1
            ),
            _ => Ok(number),
        }
    }

    /// Into the reader's non-volatile memory, from which nothing can read it back.
    pub fn store_key(&mut self, number: u8, key_type: KeyType, key: Key) -> Result<()> {
        let index = self.index_to_load(self.check_stored(number)?, key_type);
        self.load_key(NON_VOLATILE, index, &key.0)
    }

    /// Puts a key into the dialect's volatile slot, and returns the slot's number.
    pub(super) fn load_volatile_key(&mut self, key_type: KeyType, key: &[u8]) -> Result<u8> {
        let slot = self.dialect.key_slot;
        let index = self.index_to_load(slot, key_type);
        // It is noted first, since the reader may take the key and its answer be lost.
        let before = self.leftovers.loaded_keys[key_type as usize].replace(Some(key.len()));
        let loaded = self.load_key(0, index, key);
        if loaded.as_ref().is_err_and(|error| error.is::<Refusal>()) {
            self.leftovers.loaded_keys[key_type as usize].set(before);
        }
        loaded.map(|()| slot)
    }

    /// Whether the reader ignores the type that this key is given as, and tries both.
    pub(super) fn tries_both_types(&self, key: Credential) -> bool {
        self.key_path == KeyPath::EachCommand && matches!(key, Credential::Given(_))
    }

    /// Whether the card takes the key. Reads and writes then use it.
    pub fn authenticate(
        &mut self,
        block: usize,
        key_type: KeyType,
        key: impl Into<Credential>,
    ) -> Result<bool> {
        let key = key.into();
        let apdu = self.prepare_authentication(block, key_type, key)?;
        self.leftovers.open_block.set(Some(block));
        let (_, status) = self.exchange(&apdu)?;
        if status == StatusWord::OK {
            return Ok(true);
        }
        // Any reader with an unknown name is taken for SpringCard's, and may be another vendor's.
        let has_carried_it = self.key_path != KeyPath::Slot && matches!(key, Credential::Given(_));
        if has_carried_it && NO_SUCH_COMMAND.contains(&status.0) {
            self.key_path = KeyPath::Slot;
            return self.authenticate(block, key_type, key);
        }
        let refusal = self.refusal(&apdu, status);
        ensure!(
            self.dialect.wrong_key.contains(&status.0),
            "cannot authenticate for block {block}: {refusal}"
        );
        Ok(false)
    }

    /// Returns the APDU that tries the key.
    fn prepare_authentication(
        &mut self,
        block: usize,
        key_type: KeyType,
        key: Credential,
    ) -> Result<Vec<u8>> {
        self.carried_key = None;
        self.key_index = match (key, self.key_path) {
            (Credential::Given(key), KeyPath::EachCommand) => {
                self.carried_key = Some(key);
                // Any key that opens a sector may read its trailer.
                return self.read_apdu(Sector::of(block).trailer(), u8::try_from(BLOCK_LEN)?);
            }
            (Credential::Given(key), KeyPath::Authentication) => {
                return general_authenticate(block, key_type, &key.0);
            }
            (Credential::Given(key), KeyPath::Slot) => self.load_volatile_key(key_type, &key.0)?,
            (Credential::Stored(number), _) => NON_VOLATILE + self.check_stored(number)?,
        };
        general_authenticate(block, key_type, &[self.key_index])
    }

    /// Runs `work`. However that ends, the next client gets no use of the secrets that it presented.
    ///
    /// A card that cannot be locked again has left or lost its power, which locks it too. But a
    /// reader takes no key without a card, so our key may stay in its slot: see `Leftovers::has_a_key`.
    pub fn ending_secrets<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let result = work(self);
        let used_a_slot = self.leftovers.has_a_key();
        let _ = self.wipe_loaded_keys();
        let mut is_open = self.leftovers.is_unlocked.take();
        if let Some(block) = self.leftovers.open_block.take() {
            is_open |= used_a_slot || !self.close_sector(block);
        }
        if is_open {
            let _ = self.channel.power_cycle();
        }
        result
    }

    /// A wrong key closes the sector. Unlike a reset, that leaves other applications' handles good.
    fn close_sector(&mut self, block: usize) -> bool {
        if self.key_path == KeyPath::Slot {
            return false;
        }
        let apdu = random()
            .and_then(|key| self.prepare_authentication(block, KeyType::A, Key(key).into()));
        let answer = apdu.and_then(|apdu| self.exchange(&apdu));
        answer.is_ok_and(|(_, status)| self.dialect.wrong_key.contains(&status.0))
    }

    /// Our keys in the volatile slot are replaced by random bytes, since a fixed key would be some card's.
    pub fn wipe_loaded_keys(&mut self) -> Result<()> {
        for key_type in KeyType::BOTH {
            if let Some(len) = self.leftovers.loaded_keys[key_type as usize].get() {
                self.load_volatile_key(key_type, &random::<16>()?[..len])?;
                self.leftovers.loaded_keys[key_type as usize].set(None);
            }
        }
        Ok(())
    }
}
