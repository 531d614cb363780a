//! The two escapes in which a host and a SpringCore coupler prove that they have
//! the same key, and from which both derive a [`Channel`].

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use bytes::Bytes;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::key::wiping_stack;
use super::{Channel, Key, KeyRole};

/// The PROTOCOL class, its AUTHENTICATE instruction, and AES-128.
pub const AUTHENTICATE: [u8; 3] = [0x00, 0x0A, 0x01];
/// "More follows", as a status and as an instruction.
const FOLLOWING: u8 = 0xFF;
const SUCCESS: u8 = 0x00;

/// Random, and never used twice.
pub type Nonce = Zeroizing<[u8; 16]>;

pub type KeyId = [u8; 8];

/// One side of one authentication.
pub struct Authentication {
    cipher: Box<Aes128>,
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

    /// The coupler's answer to that.
    pub fn challenge(&self) -> Vec<u8> {
        [&[FOLLOWING], &self.encipher(&self.own)[..]].concat()
    }

    /// The host's second escape. `None` if the answer was no challenge.
    pub fn prove(&mut self, challenge: &[u8]) -> Option<Bytes> {
        self.other = self.decipher(challenge.strip_prefix(&[FOLLOWING])?)?;
        let (own, proof) = (self.encipher(&self.own), self.proof(&self.other));
        Some(
            [&[AUTHENTICATE[0], FOLLOWING], &own[..], &proof[..]]
                .concat()
                .into(),
        )
    }

    /// The coupler's answer to that, if the proof is right.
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
        // Four bytes of each nonce in turn, from `start` in each half.
        let key = |start: usize| {
            let byte = |at: usize| [host, coupler][at / 4 % 2][at / 8 * 8 + start + at % 4];
            self.encipher(&Nonce::new(std::array::from_fn(byte)))
        };
        let mixed = Nonce::new(std::array::from_fn(|at| host[at] ^ coupler[at]));
        wiping_stack(|| Channel::new(&key(0), &key(4), mixed))
    }
}
