//! Tells a user's data from what a card holds when it is new.

use std::collections::HashSet;

use super::layout::Scheme;
use super::memory::{Block, Contents};
use super::tlv::{NDEF, TERMINATOR};
use super::type2::{HEADER_PAGES, NDEF_MAGIC, PAGE_LEN};

/// Key A and the access bits of a MIFARE Classic sector, from the factory.
const FACTORY_TRAILER: &[u8] = b"\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x07\x80";
/// A Type 5 tag's capability container, in its short form.
const CONTAINER_LEN: usize = 4;

fn data_of(block: &Block) -> Option<&[u8]> {
    match &block.contents {
        Contents::Read { data, .. } => Some(data),
        Contents::Unreadable { .. } => None,
    }
}

/// The numbers of the blocks that are not known to be blank. `blocks` begin with block 0.
pub fn blocks_in_use(scheme: Scheme, blocks: &[Block]) -> HashSet<usize> {
    let mut formatting = formatting_len(scheme, blocks);
    let mut in_use = HashSet::new();
    for block in blocks {
        let is_trailer = block
            .sector
            .is_some_and(|sector| sector.trailer() == block.number);
        let is_blank = match data_of(block) {
            None => false,
            Some(data) if is_trailer => data.starts_with(FACTORY_TRAILER),
            Some(data) => {
                let rest = data.get(formatting..).unwrap_or_default();
                formatting = formatting.saturating_sub(data.len());
                [0x00, 0xFF]
                    .iter()
                    .any(|fill| rest.iter().all(|byte| byte == fill))
            }
        };
        if !is_blank {
            in_use.insert(block.number);
        }
    }
    in_use
}

/// Many tags are sold with an empty NDEF message. This is where it ends, or 0 if there is none.
fn formatting_len(scheme: Scheme, blocks: &[Block]) -> usize {
    let bytes: Vec<u8> = blocks
        .iter()
        .map_while(data_of)
        .flatten()
        .copied()
        .collect();
    let mut at = match (scheme, bytes.first()) {
        (Scheme::Type2, _) => HEADER_PAGES * PAGE_LEN,
        (Scheme::Iso15693, Some(&NDEF_MAGIC)) => CONTAINER_LEN,
        _ => return 0,
    };
    loop {
        match bytes.get(at..) {
            // A lock control TLV or a memory control TLV.
            Some([0x01 | 0x02, 3, ..]) => at += 5,
            Some([NDEF, 0, TERMINATOR, ..]) => return at + 3,
            _ => return 0,
        }
    }
}
