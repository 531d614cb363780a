//! A copy of what crosses the link, kept only while someone is watching.

use std::time::Instant;

use crate::proto::Block;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Traffic {
    Sent(Block),
    /// On a line that echoes, the host's own blocks too.
    Received(Block),
    Nak,
    /// This many bytes outside any frame.
    Noise(usize),
}

#[derive(Debug, Default)]
pub struct TraceBuffer(Option<Vec<(Instant, Traffic)>>);

impl TraceBuffer {
    pub fn set_open(&mut self, open: bool) {
        self.0 = open.then(|| self.take());
    }

    pub fn take(&mut self) -> Vec<(Instant, Traffic)> {
        self.0.as_mut().map(std::mem::take).unwrap_or_default()
    }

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
