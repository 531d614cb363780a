//! From a host's bytes to its commands, as strictly as a coupler may take them.

use std::time::{Duration, Instant};

use super::{ClientId, Coupler};
use crate::proto::{
    Block, Command, Decoded, Decoder, EXTENDED_DATA_MAX, Endpoint, FrameError, Framing, LinkStatus,
    Side,
};

/// §2.3.5, counted from a frame's last byte so that extended APDUs fit.
const FRAME_WINDOW: Duration = Duration::from_millis(500);
/// Enough of a line to tell that it is too long.
const LINE_MAX: usize = 2 * EXTENDED_DATA_MAX + 32;

#[derive(Debug)]
pub struct Input {
    decoder: Decoder,
    /// In ASCII: the line so far. It is judged as a whole, however long it takes.
    line: Vec<u8>,
    pub heard: Instant,
}

impl Input {
    pub fn new(now: Instant, framing: Framing, max_data: usize) -> Self {
        let mut decoder = Decoder::new(framing, Side::Host).taking_sealed(true);
        decoder.set_max_data(max_data);
        Self {
            decoder,
            line: Vec::new(),
            heard: now,
        }
    }

    pub fn clear(&mut self) {
        self.decoder.clear();
        self.line.clear();
    }

    fn take_bytes(&mut self, bytes: &[u8]) -> Vec<Result<Block, FrameError>> {
        self.decoder.push(bytes);
        let decoded = std::iter::from_fn(|| self.decoder.decode().transpose());
        let frames = decoded.filter_map(|item| match item {
            Ok(Decoded::Block(block)) => Some(Ok(block)),
            Ok(Decoded::Nak | Decoded::Noise(_)) => None,
            Err(error) => Some(Err(error)),
        });
        frames.collect()
    }

    fn take_lines(&mut self, bytes: &[u8]) -> Vec<Result<Block, FrameError>> {
        let mut frames = Vec::new();
        for byte in bytes {
            match (byte, self.line.first().copied()) {
                (b'\r' | b'\n', None) => {}
                (b'\r' | b'\n', Some(b'^')) => {
                    let line = [&std::mem::take(&mut self.line)[..], b"\n"].concat();
                    frames.extend(self.take_bytes(&line));
                }
                (b'\r' | b'\n', Some(other)) => {
                    self.line.clear();
                    frames.push(Err(FrameError::Character(other)));
                }
                _ if self.line.len() < LINE_MAX => self.line.push(*byte),
                _ => {}
            }
        }
        frames
    }
}

impl Coupler {
    pub fn receive(&mut self, now: Instant, client: ClientId, bytes: &[u8]) {
        let is_deaf = self.is_deaf();
        let Some(input) = self.clients.get_mut(&client).filter(|_| !is_deaf) else {
            return;
        };
        if self.is_ufr {
            return self.receive_as_ufr(now, client, bytes);
        }
        if self.framing == Framing::Binary && now > input.heard + FRAME_WINDOW {
            input.clear();
        }
        input.heard = now;
        let frames = match self.framing {
            Framing::Ascii => input.take_lines(bytes),
            Framing::Binary | Framing::Tcp => input.take_bytes(bytes),
        };
        for frame in frames {
            if !self.clients.contains_key(&client) {
                return;
            }
            match frame.map(|block| (block.endpoint, Command::try_from(block))) {
                Ok((_, Ok(command))) => self.run(now, client, command),
                Ok((Endpoint::ControlToRdr, Err(FrameError::MessageType(_)))) => {
                    self.reject(client, LinkStatus::UNSUPPORTED);
                }
                Err(FrameError::TooLong(_)) => self.reject(client, LinkStatus::OVERFLOW),
                // §2.6.1: a binary serial coupler discards the block in silence.
                Err(_) if self.framing == Framing::Binary => self.stats.violations += 1,
                Ok(_) | Err(_) => self.reject(client, LinkStatus::PROTOCOL_ERROR),
            }
        }
    }
}
