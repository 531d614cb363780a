//! Examines many readers side by side, since one that hangs takes seconds to give up on.

/// Each takes a thread and a few descriptors, of which a shell allows 1,024.
const MAX_AT_ONCE: usize = 128;

/// The results are in the order of `items`.
pub fn map<T: Sync, R: Send>(items: &[T], job: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let shares = items.chunks(items.len().div_ceil(MAX_AT_ONCE).max(1));
    std::thread::scope(|scope| {
        let spawned = shares.map(|share| scope.spawn(|| Vec::from_iter(share.iter().map(&job))));
        let threads = Vec::from_iter(spawned).into_iter();
        threads.flat_map(|thread| thread.join()).flatten().collect()
    })
}
