//! Seals and opens bulk messages, as SpringCard's .NET, Android and iOS libraries do.
//!
//! The vendor documents this for Bluetooth. That TCP and serial use the same format,
//! and that time extensions are sealed too, are guesses.

use aes::Aes128;
use aes::cipher::{
    Array, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit,
};
use subtle::{ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use super::{Block, HEADER_LEN};

const BLOCK_LEN: usize = 16;
/// How much of the MAC is sent.
const TAG_LEN: usize = 8;
const PADDING_MARK: u8 = 0x80;
/// The most that sealing adds to a message.
pub const SEAL_OVERHEAD: usize = BLOCK_LEN + TAG_LEN;
/// A guess: the longest that fits into 65,536 bytes when it is sealed.
pub const SEALED_DATA_MAX: usize = 65_519;

type Chain = Zeroizing<[u8; BLOCK_LEN]>;

struct State {
    cipher: Aes128,
    mac: Aes128,
    /// Each is the last message's MAC, so that a message fits in one place only.
    sent: Chain,
    received: Chain,
    sent_before: Chain,
}

/// One side's end. It is wiped when dropped.
pub struct Channel(Box<State>);

impl std::fmt::Debug for Channel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Channel(…)")
    }
}

impl Channel {
    pub(super) fn new(cipher_key: &[u8; 16], mac_key: &[u8; 16], mut chain: Chain) -> Self {
        let mac = Aes128::new(mac_key.into());
        mac.encrypt_block((&mut *chain).into());
        Self(Box::new(State {
            cipher: Aes128::new(cipher_key.into()),
            mac,
            sent: chain.clone(),
            received: chain.clone(),
            sent_before: chain,
        }))
    }

    pub fn seal(&mut self, block: &Block) -> Block {
        let state = &mut *self.0;
        let mac = state.mac_of(&state.sent, block, &block.data);
        let mut data = padded(&[], &block.data);
        let mut mode = cbc::Encryptor::inner_iv_init(&state.cipher, (&*state.sent).into());
        mode.encrypt_blocks(Array::slice_as_chunks_mut(&mut data).0);
        data.extend_from_slice(&mac[..TAG_LEN]);
        state.sent_before = std::mem::replace(&mut state.sent, mac);
        Block {
            sealed: true,
            data: data.into(),
            ..*block
        }
    }

    /// Undoes the last `seal`. That block must never have left this process.
    pub fn take_back(&mut self) {
        self.0.sent = self.0.sent_before.clone();
    }

    /// `None` unless it is the next message that the other side sealed. Bad padding
    /// fails in the same way as a bad MAC.
    pub fn open(&mut self, block: &Block) -> Option<Block> {
        let state = &mut *self.0;
        let (data, tag) = block.data.split_last_chunk::<TAG_LEN>()?;
        let last_block = data
            .len()
            .checked_sub(BLOCK_LEN)
            .filter(|it| it % BLOCK_LEN == 0)?;
        let mut data = data.to_vec();
        let mut mode = cbc::Decryptor::inner_iv_init(&state.cipher, (&*state.received).into());
        mode.decrypt_blocks(Array::slice_as_chunks_mut(&mut data).0);
        let (mut used, mut mark) = (0, 0);
        for (at, byte) in (0..).zip(&data[last_block..]) {
            let is_set = !byte.ct_eq(&0);
            u8::conditional_assign(&mut used, &at, is_set);
            mark.conditional_assign(byte, is_set);
        }
        data.truncate(last_block + usize::from(used));
        let mac = state.mac_of(&state.received, block, &data);
        bool::from(mac[..TAG_LEN].ct_eq(tag) & mark.ct_eq(&PADDING_MARK)).then(|| {
            state.received = mac;
            Block {
                sealed: false,
                data: data.into(),
                ..*block
            }
        })
    }
}

impl State {
    /// A plain CBC-MAC of the clear header and data, not NIST's CMAC.
    fn mac_of(&self, chain: &Chain, block: &Block, data: &[u8]) -> Chain {
        let mut header = [block.message_type; HEADER_LEN];
        header[1..5].copy_from_slice(&u32::try_from(data.len()).unwrap_or(u32::MAX).to_le_bytes());
        header[5..].copy_from_slice(&block.fields);
        let mut message = padded(&header, data);
        let mut mode = cbc::Encryptor::inner_iv_init(&self.mac, (&**chain).into());
        mode.encrypt_blocks(Array::slice_as_chunks_mut(&mut message).0);
        Chain::new(message.last_chunk().copied().unwrap_or_default())
    }
}

fn padded(header: &[u8], data: &[u8]) -> Vec<u8> {
    let length = (header.len() + data.len() + 1).next_multiple_of(BLOCK_LEN);
    let mut bytes = Vec::with_capacity(length + TAG_LEN);
    bytes.extend_from_slice(header);
    bytes.extend_from_slice(data);
    bytes.push(PADDING_MARK);
    bytes.resize(length, 0);
    bytes
}
