//! A Type 2 tag's password or 3DES key. Either is presented once, and never again.

use std::fmt;

use anyhow::{Context, Result, anyhow, bail, ensure};
use cbc::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit};
use des::TdesEde2;

use crate::authentication::random;
use crate::classic::KeyType;
use crate::dialect::{SPRINGCARD, TWN4};
use crate::extent::Extent;
use crate::instruction::AUTHENTICATE;
use crate::interpreter::{Interpreter, addressed};
use crate::models::Lock;

const PWD_AUTH: u8 = 0x1B;
const BEGIN_TRIPLE_DES: [u8; 2] = [0x1A, 0x00];
const MORE: u8 = 0xAF;

#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Password([u8; 4]),
    TripleDes([u8; 16]),
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Secret {
    pub fn new(bytes: &[u8]) -> Result<Self> {
        let secret = bytes
            .try_into()
            .map(Self::Password)
            .or(bytes.try_into().map(Self::TripleDes));
        secret.map_err(|_| {
            anyhow!(
                "a password has 4 bytes and a 3DES key 16, and this has {}",
                bytes.len()
            )
        })
    }

    /// It fails unless the tag is known to have this kind of secret.
    pub(crate) fn lock_of(&self, extent: &Extent) -> Result<Lock> {
        let model = extent
            .model
            .context("this tag is not known to have a password; nothing was sent")?;
        let kind = match (model.lock, self) {
            (Lock::Password(_), Self::Password(_)) | (Lock::TripleDes, Self::TripleDes(_)) => {
                return Ok(model.lock);
            }
            (Lock::Password(_), _) => "a password of 4 bytes",
            (Lock::TripleDes, _) => "a 3DES key of 16 bytes",
            (Lock::Aes, _) => "an AES key, which this program does not use",
            (Lock::None, _) => "no password",
        };
        bail!("this {} has {kind}; nothing was sent", model.name)
    }

    pub(super) fn present(&self, card: &mut Interpreter, extent: &Extent) -> Result<()> {
        self.lock_of(extent)?;
        match self {
            Self::Password(password) => {
                card.dialect.require(&SPRINGCARD, "a password")?;
                card.leftovers.is_unlocked.set(true);
                let answer = card.type_a_frame(&[&[PWD_AUTH], &password[..]].concat())?;
                // A NAK may come as one byte.
                ensure!(
                    answer.is_ok_and(|acknowledgement| acknowledgement.len() == 2),
                    "the tag refuses the password; it was sent once, and a tag may allow only a few attempts"
                );
            }
            Self::TripleDes(key) if *card.dialect == TWN4 => {
                let slot = card.load_volatile_key(KeyType::A, key)?;
                card.leftovers.is_unlocked.set(true);
                let apdu = addressed(AUTHENTICATE, 0, &[5, 1, 0, 0, 0x00, slot])?;
                card.command(&apdu)?.context("the tag refuses the key")?;
            }
            Self::TripleDes(key) => {
                card.dialect.require(&SPRINGCARD, "a 3DES key")?;
                card.leftovers.is_unlocked.set(true);
                triple_des(card, key, random()?)?;
            }
        }
        Ok(())
    }
}

/// Begins an authentication and leaves it. The tag then refuses one command.
pub(super) fn takes_triple_des(card: &mut Interpreter) -> Result<bool> {
    let answer = card.type_a_frame(&BEGIN_TRIPLE_DES)?;
    super::wake(card)?;
    Ok(matches!(answer.as_deref(), Ok([MORE, rest @ ..]) if rest.len() == 8))
}

/// Each message is enciphered in CBC from the last block of the one before.
pub fn triple_des(card: &mut Interpreter, key: &[u8; 16], nonce: [u8; 8]) -> Result<()> {
    let cipher = TdesEde2::new(key.into());
    let decipher = |chain: &[u8; 8], mut block: [u8; 8]| {
        cbc::Decryptor::inner_iv_init(&cipher, chain.into()).decrypt_block((&mut block).into());
        block
    };
    let mut step = |frame: &[u8], first: u8| -> Result<[u8; 8]> {
        let answer = card.type_a_frame(frame)?.unwrap_or_default();
        let block = answer
            .strip_prefix(&[first])
            .and_then(|it| it.try_into().ok());
        block.context("the tag refuses the key")
    };
    let challenge = step(&BEGIN_TRIPLE_DES, MORE)?;
    let mut theirs = decipher(&[0; 8], challenge);
    theirs.rotate_left(1);
    let mut proof = [nonce, theirs];
    cbc::Encryptor::inner_iv_init(&cipher, (&challenge).into())
        .encrypt_blocks(Array::cast_slice_from_core_mut(&mut proof));
    let mut ours = decipher(
        &proof[1],
        step(&[&[MORE], proof.as_flattened()].concat(), 0x00)?,
    );
    ours.rotate_right(1);
    ensure!(ours == nonce, "the tag does not prove that it has the key");
    Ok(())
}
