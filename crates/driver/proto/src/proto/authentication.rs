//! The mutual authentication of a host and a SpringCore coupler, with AES-128, in two escapes.
//!
//! 1. The host sends `request`, and the coupler answers with `challenge`: its nonce, encrypted.
//! 2. The host sends `prove`: its own nonce, and the coupler's rotated by one byte, both encrypted.
//! 3. The coupler checks that in `admit`, and answers with the host's nonce, rotated and encrypted.
//! 4. The host checks that in `finish`. Both sides derive a [`Channel`] from the two nonces.
//!
//! The coupler's side is here for the simulator. The scheme is the vendor's own, so only the
//! cipher comes from a crate.

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use bytes::Bytes;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::key::wiping_stack;
use super::{Channel, Key, KeyRole};

/// The PROTOCOL class, its AUTHENTICATE instruction, and AES-128.
pub const AUTHENTICATE: [u8; 3] = [0x00, 0x0A, 0x01];
/// This byte means "more follows", both as a status and as an instruction.
const FOLLOWING: u8 = 0xFF;
const SUCCESS: u8 = 0x00;

/// A random number that is used for one authentication only.
pub type Nonce = Zeroizing<[u8; 16]>;

/// A short name for a key and its role, which does not reveal the key.
pub type KeyId = [u8; 8];

/// One side of one authentication.
pub struct Authentication {
    cipher: Box<Aes128>,
    /// This side's nonce.
    own: Nonce,
    /// The coupler's nonce, once the host has it.
    other: Nonce,
}

impl std::fmt::Debug for Authentication {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Authentication(…)")
    }
}

impl Authentication {
    pub fn new(key: &Key, nonce: Nonce) -> Self {
        Self {
            cipher: wiping_stack(|| Box::new(Aes128::new(key.bytes().into()))),
            own: nonce,
            other: Nonce::default(),
        }
    }

    /// Tells whether a key or its role has changed. Like a recorded authentication, it
    /// lets someone test a guess at the key, and no more.
    pub fn key_id(&self, role: KeyRole) -> KeyId {
        let mut block = *b"ccid-bridge id 0";
        block[15] += role as u8;
        let enciphered = self.encipher(&block);
        std::array::from_fn(|at| enciphered[at])
    }

    /// The host's first escape.
    pub fn request(role: KeyRole) -> Bytes {
        [&AUTHENTICATE[..], &[role as u8]].concat().into()
    }

    /// The coupler's answer to `request`.
    pub fn challenge(&self) -> Vec<u8> {
        [&[FOLLOWING], &self.encipher(&self.own)[..]].concat()
    }

    /// The host's second escape. `None` if the answer was no challenge.
    pub fn prove(&mut self, challenge: &[u8]) -> Option<Bytes> {
        let enciphered = challenge.strip_prefix(&[FOLLOWING])?;
        self.other = self.decipher(enciphered)?;
        let own = self.encipher(&self.own);
        let proof = self.proof(&self.other);
        let escape = [&[AUTHENTICATE[0], FOLLOWING], &own[..], &proof[..]].concat();
        Some(escape.into())
    }

    /// The coupler's answer to `prove`, and its end of the channel. `None` if the proof is wrong.
    pub fn admit(self, command: &[u8]) -> Option<(Vec<u8>, Channel)> {
        let (host, proof) = command
            .strip_prefix(&[AUTHENTICATE[0], FOLLOWING])?
            .split_at_checked(16)?;
        let host = self.decipher(host).filter(|_| self.is_proof(proof))?;
        let answer = [&[SUCCESS], &self.proof(&host)[..]].concat();
        Some((answer, self.channel(&host, &self.own)))
    }

    /// The host's last step. `None` unless the coupler has proved itself too.
    pub fn finish(self, answer: &[u8]) -> Option<Channel> {
        let is_proven = self.is_proof(answer.strip_prefix(&[SUCCESS])?);
        is_proven.then(|| self.channel(&self.own, &self.other))
    }

    fn encipher(&self, block: &[u8; 16]) -> Zeroizing<[u8; 16]> {
        let mut block = Zeroizing::new(*block);
        wiping_stack(|| self.cipher.encrypt_block((&mut *block).into()));
        block
    }

    fn decipher(&self, bytes: &[u8]) -> Option<Nonce> {
        let mut block = Nonce::new(bytes.try_into().ok()?);
        wiping_stack(|| self.cipher.decrypt_block((&mut *block).into()));
        Some(block)
    }

    fn proof(&self, nonce: &Nonce) -> Zeroizing<[u8; 16]> {
        let mut rotated = nonce.clone();
        rotated.rotate_left(1);
        self.encipher(&rotated)
    }

    fn is_proof(&self, bytes: &[u8]) -> bool {
        self.proof(&self.own)[..].ct_eq(bytes).into()
    }

    fn channel(&self, host: &Nonce, coupler: &Nonce) -> Channel {
        // A session key is four groups of four bytes, encrypted. The groups come from the host's
        // nonce and the coupler's in turn: first from offset `start`, then from `start + 8`.
        let key = |start: usize| {
            let byte = |at: usize| {
                let group = at / 4;
                let nonce = [host, coupler][group % 2];
                let offset = start + group / 2 * 8;
                nonce[offset + at % 4]
            };
            self.encipher(&Nonce::new(std::array::from_fn(byte)))
        };
        let mixed = Nonce::new(std::array::from_fn(|at| host[at] ^ coupler[at]));
        wiping_stack(|| Channel::new(&key(0), &key(4), mixed))
    }
}
