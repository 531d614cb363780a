//! One direction of a wire: delivers bytes when they would have crossed it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

/// How fast bytes cross, and how many are handed over together.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    per_byte: Duration,
    piece: usize,
}

impl Pace {
    pub const INSTANT: Self = Self {
        per_byte: Duration::ZERO,
        piece: usize::MAX,
    };
    pub const TRICKLE: Self = Self {
        per_byte: Duration::from_micros(500),
        piece: 1,
    };

    /// Ten bits a byte, in pieces the size of a UART's FIFO.
    pub fn baud(baud: u32) -> Self {
        Self {
            per_byte: Duration::from_secs(10) / baud.max(1),
            piece: 16,
        }
    }
}

#[derive(Debug, Default)]
pub struct Line {
    pieces: VecDeque<(Instant, Bytes)>,
}

impl Line {
    pub fn push(&mut self, now: Instant, mut bytes: Bytes, pace: Pace) {
        let mut at = self.pieces.back().map_or(now, |(last, _)| now.max(*last));
        while !bytes.is_empty() {
            let piece = bytes.split_to(pace.piece.min(bytes.len()));
            at += pace.per_byte * u32::try_from(piece.len()).unwrap_or(u32::MAX);
            self.pieces.push_back((at, piece));
        }
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.pieces.front().map(|(at, _)| *at)
    }

    /// The next piece that has arrived, and when it did.
    pub fn pop(&mut self, now: Instant) -> Option<(Instant, Bytes)> {
        self.pieces.pop_front_if(|(at, _)| *at <= now)
    }

    /// Puts back what the receiver had no room for, to try again at `at`.
    pub fn retry(&mut self, at: Instant, bytes: Bytes) {
        self.pieces.push_front((at, bytes));
    }
}
