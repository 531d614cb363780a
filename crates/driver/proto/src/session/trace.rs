//! Records what crosses the link, for `ccid-bridge trace`. While nobody is watching, nothing is
//! copied, so that an APDU pays nothing for it.

use std::time::Instant;

use crate::proto::Block;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Traffic {
    Sent(Block),
    /// A block has arrived. On a line that echoes, that includes the host's own blocks.
    Received(Block),
    Nak,
    /// This many bytes have arrived outside any frame.
    Noise(usize),
}

/// The traffic since the last `take`, or `None` while nobody is watching.
#[derive(Debug, Default)]
pub struct TraceBuffer(Option<Vec<(Instant, Traffic)>>);

impl TraceBuffer {
    /// Starts or stops recording. Opening a buffer that is open keeps what it holds.
    pub fn set_open(&mut self, open: bool) {
        if open {
            self.0.get_or_insert_default();
        } else {
            self.0 = None;
        }
    }

    pub fn take(&mut self) -> Vec<(Instant, Traffic)> {
        self.0.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Calls `traffic` only while the buffer is open. A run of noise becomes one entry.
    pub(super) fn note(&mut self, now: Instant, traffic: impl FnOnce() -> Traffic) {
        let Some(seen) = &mut self.0 else {
            return;
        };
        match (seen.last_mut(), traffic()) {
            (Some((_, Traffic::Noise(run))), Traffic::Noise(more)) => *run += more,
            (_, traffic) => seen.push((now, traffic)),
        }
    }
}
