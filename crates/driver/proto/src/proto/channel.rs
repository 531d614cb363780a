//! The secure channel to a SpringCore coupler. To *seal* a bulk message is to encrypt its data
//! with AES-CBC and append a MAC; to *open* one is to decrypt it and check that MAC.
//!
//! The format is that of SpringCard's .NET, Android and iOS libraries. The vendor documents it for
//! Bluetooth. That TCP and serial use the same format, and that time extensions are sealed too,
//! are guesses. The cipher and its mode come from crates. The padding is checked here, because a
//! crate's check would tell bad padding from a bad MAC by its timing.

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
/// The longest data that fits into 65,536 bytes once it is sealed. That limit is a guess.
pub const SEALED_DATA_MAX: usize = 65_519;

/// The last MAC in one direction. It is the IV of the next message, so that a message is valid at
/// one place in the stream only.
type Chain = Zeroizing<[u8; BLOCK_LEN]>;

struct State {
    cipher: Aes128,
    mac: Aes128,
    sent: Chain,
    received: Chain,
    /// What `sent` was before the last `seal`, for `take_back`.
    sent_before: Chain,
}

/// One side's end of the channel. Its keys are wiped when it is dropped.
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

    /// Returns the clear block, or `None` unless this is the next message that the other side
    /// sealed. Bad padding fails in the same way as a bad MAC.
    pub fn open(&mut self, block: &Block) -> Option<Block> {
        let state = &mut *self.0;
        let (data, tag) = block.data.split_last_chunk::<TAG_LEN>()?;
        let last_block = data
            .len()
            .checked_sub(BLOCK_LEN)
            .filter(|offset| offset % BLOCK_LEN == 0)?;
        let mut data = data.to_vec();
        let mut mode = cbc::Decryptor::inner_iv_init(&state.cipher, (&*state.received).into());
        mode.decrypt_blocks(Array::slice_as_chunks_mut(&mut data).0);
        // The padding's mark is the last byte that is not zero. It is found in constant time.
        let mut used = 0;
        let mut mark = 0;
        for (at, byte) in (0..).zip(&data[last_block..]) {
            let is_set = !byte.ct_eq(&0);
            u8::conditional_assign(&mut used, &at, is_set);
            mark.conditional_assign(byte, is_set);
        }
        data.truncate(last_block + usize::from(used));
        let mac = state.mac_of(&state.received, block, &data);
        let is_authentic = mac[..TAG_LEN].ct_eq(tag) & mark.ct_eq(&PADDING_MARK);
        if !bool::from(is_authentic) {
            return None;
        }
        state.received = mac;
        Some(Block {
            sealed: false,
            data: data.into(),
            ..*block
        })
    }
}

impl State {
    /// A plain CBC-MAC of the clear header and data, not NIST's CMAC.
    fn mac_of(&self, chain: &Chain, block: &Block, data: &[u8]) -> Chain {
        let mut header = [block.message_type; HEADER_LEN];
        let length = u32::try_from(data.len()).unwrap_or(u32::MAX);
        header[1..5].copy_from_slice(&length.to_le_bytes());
        header[5..].copy_from_slice(&block.fields);
        let mut message = padded(&header, data);
        let mut mode = cbc::Encryptor::inner_iv_init(&self.mac, (&**chain).into());
        mode.encrypt_blocks(Array::slice_as_chunks_mut(&mut message).0);
        Chain::new(message.last_chunk().copied().unwrap_or_default())
    }
}

/// Joins the two, and pads them to whole blocks with 80 and then zeros (ISO 7816-4).
fn padded(header: &[u8], data: &[u8]) -> Vec<u8> {
    let length = (header.len() + data.len() + 1).next_multiple_of(BLOCK_LEN);
    let mut bytes = Vec::with_capacity(length + TAG_LEN);
    bytes.extend_from_slice(header);
    bytes.extend_from_slice(data);
    bytes.push(PADDING_MARK);
    bytes.resize(length, 0);
    bytes
}
