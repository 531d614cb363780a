//! Which of pcscd's threads may be up to something, at a cost that does not grow with the readers.
//!
//! pcscd has a thread for each slot. One that waits in our poll function holds
//! no call and no lock of pcscd's, so it needs no watching.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;

use parking_lot::Mutex;

pub type ThreadId = i32;

const TASKS: &str = "/proc/self/task";

/// Every thread that has been seen is in one of the two.
static KNOWN: Mutex<Known> = Mutex::new(Known {
    waiting: BTreeSet::new(),
    others: BTreeSet::new(),
});

thread_local! {
    static HAS_WAITED: Cell<bool> = const { Cell::new(false) };
}

struct Known {
    waiting: BTreeSet<ThreadId>,
    /// Some may have ended since.
    others: BTreeSet<ThreadId>,
}

/// Marks the current thread as waiting in the poll function, until it is dropped.
#[derive(Debug)]
pub struct Waiting(Option<ThreadId>);

impl Waiting {
    pub fn begin() -> Self {
        thread_local! {
            // Not gettid(): /proc may belong to another PID namespace.
            static OWN: Option<ThreadId> =
                fs::read_link("/proc/thread-self").ok().and_then(|it| id_of(it.file_name()?));
        }
        HAS_WAITED.set(true);
        let own = OWN.with(|own| *own);
        if let Some(own) = own {
            let mut known = KNOWN.lock();
            known.others.remove(&own);
            known.waiting.insert(own);
        }
        Self(own)
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(own) = self.0 {
            let mut known = KNOWN.lock();
            known.waiting.remove(&own);
            known.others.insert(own);
        }
    }
}

/// Whether this is one of pcscd's event threads, and not a client's.
pub fn is_event_thread() -> bool {
    HAS_WAITED.get()
}

fn id_of(name: &std::ffi::OsStr) -> Option<ThreadId> {
    name.to_str()?.parse().ok()
}

/// Whether as many threads are known as there are. Should one of them turn out
/// to have ended, an unknown one has taken its place.
pub fn are_all_known() -> bool {
    // The folder has two links of its own, and one for each thread.
    let links = fs::metadata(TASKS).map_or(0, |folder| folder.nlink());
    let known = KNOWN.lock();
    (known.waiting.len() + known.others.len()) as u64 + 2 == links
}

/// Lists the threads anew, which takes time for each. It fails without /proc.
pub fn relist() -> io::Result<()> {
    let tasks = fs::read_dir(TASKS)?.flatten();
    let all = Vec::from_iter(tasks.filter_map(|task| id_of(&task.file_name())));
    let known = &mut *KNOWN.lock();
    known.others = (all.into_iter().filter(|id| !known.waiting.contains(id))).collect();
    Ok(())
}

pub fn not_waiting() -> Vec<ThreadId> {
    KNOWN.lock().others.iter().copied().collect()
}
