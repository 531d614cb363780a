//! What the three decoders' fuzz targets check.

use bytes::BytesMut;
use ccid_bridge_proto::proto::{Command, Decoded, Decoder, FrameError, Framing, Message, Side};

fn decode(
    framing: Framing,
    side: Side,
    bytes: &[u8],
    piece: usize,
) -> Vec<Result<Decoded, FrameError>> {
    let (mut decoder, mut items) = (Decoder::new(framing, side), Vec::new());
    for piece in bytes.chunks(piece) {
        decoder.push(piece);
        while let Some(item) = decoder.decode().transpose() {
            let failed = item.is_err();
            items.push(item);
            if failed {
                return items;
            }
        }
        assert!(decoder.pending() < 600, "the buffer is bounded");
    }
    items
}

/// Chunking changes nothing, and whatever decodes survives a round trip.
pub fn check_decoder(framing: Framing, input: &[u8]) {
    let Some((&piece, bytes)) = input.split_first() else {
        return;
    };
    for side in [Side::Host, Side::Coupler] {
        let items = decode(framing, side, bytes, usize::MAX);
        assert_eq!(decode(framing, side, bytes, usize::from(piece) + 1), items);
        for item in items {
            if let Ok(Decoded::Block(block)) = item {
                let _ = (
                    Command::try_from(block.clone()),
                    Message::try_from(block.clone()),
                );
                let mut again = BytesMut::new();
                framing.encode(block.clone(), &mut again);
                assert_eq!(
                    decode(framing, side, &again, usize::MAX),
                    [Ok(Decoded::Block(block))]
                );
            }
        }
    }
}
