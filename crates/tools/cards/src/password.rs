//! Puts a Type 2 tag's pages behind a password or a 3DES key, and frees them again.

use anyhow::{Context, Result, bail, ensure};

use super::dialect::SPRINGCARD;
use super::memory::Memory;
use super::models::Lock;
use super::type2::{PAGE_LEN, Secret};

/// An Ultralight C's pages.
const AUTH0: usize = 42;
const AUTH1: usize = 43;
const DES_KEY: usize = 44;
/// In the second page of a password's settings.
const PROTECTS_READING: u8 = 0x80;
const SETTINGS_LOCKED: u8 = 0x40;

/// Which pages need the secret.
#[derive(Clone, Copy, Debug)]
pub struct Protection {
    pub from: u8,
    pub reading_too: bool,
}

impl Memory<'_> {
    fn page(&mut self, number: usize) -> Result<[u8; PAGE_LEN]> {
        let page = self.fetch(number, 1)?;
        let page = page
            .with_context(|| format!("cannot read block {number}; give the present --password"))?;
        Ok(page[..].try_into()?)
    }

    fn changeable_settings(&mut self, first: usize) -> Result<[[u8; PAGE_LEN]; 2]> {
        let pages = [self.page(first)?, self.page(first + 1)?];
        ensure!(
            pages[1][0] & SETTINGS_LOCKED == 0,
            "the tag's settings are locked for good"
        );
        Ok(pages)
    }

    fn put_page(&mut self, number: usize, page: &[u8]) -> Result<()> {
        let written = self.card.update(number, page)?;
        written.with_context(|| {
            format!("cannot write block {number}; if it is protected, give the present --password")
        })
    }

    /// The secret goes first and the protection last, so that being cut short locks nobody out.
    pub fn protect(&mut self, secret: &Secret, protection: Protection) -> Result<()> {
        let (lock, from) = (secret.lock_of(&self.extent)?, protection.from);
        ensure!(
            (3..self.blocks()).contains(&from.into()),
            "protection can begin at a page from 3 to {}",
            self.blocks() - 1
        );
        match (secret, lock) {
            (Secret::Password(password), Lock::Password(settings)) => {
                self.card.dialect.require(&SPRINGCARD, "a password")?;
                let [mut first, mut second] = self.changeable_settings(settings)?;
                first[3] = from;
                second[0] = second[0] & !PROTECTS_READING
                    | if protection.reading_too {
                        PROTECTS_READING
                    } else {
                        0
                    };
                self.put_page(settings + 2, password)?;
                self.put_page(settings + 1, &second)?;
                self.put_page(settings, &first)
            }
            (Secret::TripleDes(key), _) => {
                // Each half is stored backwards.
                let stored =
                    Vec::from_iter(key.chunks(8).flat_map(|half| half.iter().rev().copied()));
                for (number, page) in (DES_KEY..).zip(stored.chunks(PAGE_LEN)) {
                    self.put_page(number, page)
                        .context("the key may now be partly old and partly new")?;
                }
                self.put_page(AUTH1, &[(!protection.reading_too).into(), 0, 0, 0])?;
                self.put_page(AUTH0, &[from, 0, 0, 0])
            }
            _ => bail!("this tag has no password"),
        }
    }

    /// The secret itself stays.
    pub fn unprotect(&mut self) -> Result<()> {
        match self.extent.model.map(|model| model.lock) {
            Some(Lock::Password(settings)) => {
                let [[a, b, c, _], _] = self.changeable_settings(settings)?;
                self.put_page(settings, &[a, b, c, 0xFF])
            }
            Some(Lock::TripleDes) => self.put_page(AUTH0, &[0x30, 0, 0, 0]),
            _ => bail!("this tag is not known to have a password"),
        }
    }
}
