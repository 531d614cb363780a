//! Reads from /proc/self/task which threads pcscd has, what each is doing, and how many
//! `read` calls it has made. `presence` needs that to tell which card an APDU is for.
//!
//! pcscd has one thread for each client, and threads of its own, among them an event thread
//! for each slot. Its own threads register here when they call the driver. Their files are
//! never read, so that the usual survey costs no more with many readers than with one.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;

use nix::libc::{self, c_long};
use parking_lot::Mutex;

use super::presence::ThreadId;

const TASKS: &str = "/proc/self/task";
/// A listing is in vain only if a thread begins or ends within microseconds of the count.
const MAX_LISTINGS: usize = 128;
/// The system calls in which a thread waits for input or for time. pcscd makes none of them
/// between its check of a handle and the driver, nor between the driver and its recording
/// of the result.
const IDLE_SYSCALLS: &[c_long] = &[
    #[cfg(not(any(
        target_arch = "aarch64",
        target_arch = "riscv64",
        target_arch = "loongarch64"
    )))]
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_pselect6,
    libc::SYS_epoll_pwait,
    libc::SYS_read,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_nanosleep,
    libc::SYS_clock_nanosleep,
    libc::SYS_restart_syscall,
];

static KNOWN: Mutex<Known> = Mutex::new(Known {
    own: BTreeSet::new(),
    others: Vec::new(),
});

struct Known {
    /// These threads serve no client. Each leaves this set before it ends.
    own: BTreeSet<ThreadId>,
    /// These are the other threads that the last survey listed.
    others: Vec<ThreadId>,
}

thread_local! {
    // This differs from gettid() if /proc belongs to another PID namespace.
    static ID: ThreadId = id_in_proc().unwrap_or_else(|| nix::unistd::gettid().as_raw());
    static IS_OWN: Cell<bool> = const { Cell::new(false) };
    static REGISTRATION: OwnThread = OwnThread::register();
}

/// Keeps a thread in `Known::own` until its thread-locals are dropped.
struct OwnThread(ThreadId);

impl OwnThread {
    fn register() -> Self {
        let id = current();
        KNOWN.lock().own.insert(id);
        Self(id)
    }
}

impl Drop for OwnThread {
    fn drop(&mut self) {
        KNOWN.lock().own.remove(&self.0);
    }
}

/// Returns the name of the current thread's folder, or `None` without /proc.
pub fn id_in_proc() -> Option<ThreadId> {
    let path = fs::read_link("/proc/thread-self").ok()?;
    path.file_name()?.to_str()?.parse().ok()
}

pub fn current() -> ThreadId {
    ID.with(|id| *id)
}

/// Marks the current thread as one that opens readers or waits for their events.
pub fn serves_no_client() {
    IS_OWN.set(true);
    // The first use of the thread-local registers the thread.
    REGISTRATION.with(|_| ());
}

/// Returns the current thread's id, if it may serve a client.
pub fn client() -> Option<ThreadId> {
    (!IS_OWN.get()).then(current)
}

/// Returns the start of one of a thread's files. It makes exactly one read, since that adds
/// to the current thread's own count.
fn read_task_file(thread: ThreadId, file: &str) -> io::Result<String> {
    let mut start = [0; 128];
    let mut file = File::open(format!("{TASKS}/{thread}/{file}"))?;
    let count = file.read(&mut start)?;
    Ok(String::from_utf8_lossy(&start[..count]).into())
}

/// Returns whether reading a thread's file failed because that thread is gone.
pub fn has_ended(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH))
}

pub fn count_reads(thread: ThreadId) -> io::Result<u64> {
    let io = read_task_file(thread, "io")?;
    let count = io.lines().find_map(|line| line.strip_prefix("syscr: "));
    let count = count.and_then(|count| count.parse().ok());
    count.ok_or_else(|| io::ErrorKind::InvalidData.into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// The thread sleeps in one of `IDLE_SYSCALLS`.
    Idle,
    /// It sleeps on something else, such as a lock.
    Blocked,
    /// It runs, or waits for a processor.
    Runnable,
}

pub fn activity(thread: ThreadId) -> io::Result<Activity> {
    // The file begins with the number of the call that the thread sleeps in, or "running".
    let call = read_task_file(thread, "syscall")?;
    let first_word = call.split(' ').next().unwrap_or_default();
    let number = first_word.parse().ok();
    Ok(match number {
        Some(number) if IDLE_SYSCALLS.contains(&number) => Activity::Idle,
        None if call.starts_with("running") => Activity::Runnable,
        _ => Activity::Blocked,
    })
}

/// Returns what `look` says of each thread that may serve a client, or `None` where the kernel
/// denies the look. Only a thread that begins after this call can be missing.
///
/// A listing can skip a thread when another ends. So the threads are counted after they
/// are listed, and the survey stands only if as many listed ones are then found alive.
pub fn survey<T>(
    look: impl Fn(ThreadId) -> io::Result<T>,
) -> io::Result<BTreeMap<ThreadId, Option<T>>> {
    // This thread is alive, so an error here is not the end of a thread but a lack of access.
    look(current())?;
    // The last survey's threads usually still are all that there are.
    let mut listed = KNOWN.lock().others.clone();
    for _ in 0..MAX_LISTINGS {
        let count = count_others(&mut listed)?;
        if let Some(looks) = look_at_all(&listed, count, &look)? {
            KNOWN.lock().others = listed;
            return Ok(looks);
        }
        listed = list()?;
    }
    Err(io::Error::other("threads keep beginning and ending"))
}

/// The kernel lists the oldest thread first.
fn list() -> io::Result<Vec<ThreadId>> {
    let mut threads = Vec::new();
    for entry in fs::read_dir(TASKS)? {
        let name = entry?.file_name();
        threads.extend(name.to_str().and_then(|name| name.parse::<ThreadId>().ok()));
    }
    Ok(threads)
}

/// Counts the threads that may serve a client, and takes the rest out of `listed`.
fn count_others(listed: &mut Vec<ThreadId>) -> io::Result<usize> {
    let known = KNOWN.lock();
    // The folder has two links of its own, and one for each thread.
    let links = usize::try_from(fs::metadata(TASKS)?.nlink()).unwrap_or(0);
    listed.retain(|thread| !known.own.contains(thread));
    let count = links.checked_sub(2 + known.own.len());
    count.ok_or_else(|| io::Error::other("/proc does not count them"))
}

/// Returns `None` unless exactly `count` of the listed threads are alive.
fn look_at_all<T>(
    listed: &[ThreadId],
    count: usize,
    look: impl Fn(ThreadId) -> io::Result<T>,
) -> io::Result<Option<BTreeMap<ThreadId, Option<T>>>> {
    let mut looks = BTreeMap::new();
    let mut ended = 0;
    // A thread that ends between the count and its look spoils the survey. The
    // newest are the likeliest to end, so they come first.
    for &thread in listed.iter().rev() {
        if listed.len() - ended < count {
            return Ok(None);
        }
        match look(thread) {
            Ok(seen) => _ = looks.insert(thread, Some(seen)),
            Err(error) if has_ended(&error) => ended += 1,
            // The files of a thread that is ending belong to root, while it is still counted.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                looks.insert(thread, None);
            }
            Err(error) => return Err(error),
        }
    }
    Ok((looks.len() == count).then_some(looks))
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::sync::mpsc;
    use std::thread::{scope, yield_now};

    use super::*;

    #[test]
    fn a_thread_is_idle_on_its_socket_but_not_on_a_lock_and_its_reads_are_counted() {
        let lock = std::sync::Mutex::new(());
        let held = lock.lock();
        let (near, far) = UnixStream::pair().unwrap();
        let (tell, told) = mpsc::channel();
        scope(|scope| {
            scope.spawn(|| {
                tell.send(current()).unwrap();
                nix::unistd::read(&far, &mut [0]).unwrap();
                drop(lock.lock());
            });
            let thread = told.recv().unwrap();
            while activity(thread).unwrap() != Activity::Idle {
                yield_now();
            }
            let before = count_reads(thread).unwrap();
            nix::unistd::write(&near, &[0]).unwrap();
            let on_the_lock = format!("{} ", libc::SYS_futex);
            while !read_task_file(thread, "syscall")
                .unwrap()
                .starts_with(&on_the_lock)
            {
                yield_now();
            }
            let seen = (activity(thread).unwrap(), count_reads(thread).unwrap());
            drop(held);
            assert_eq!(seen, (Activity::Blocked, before + 1));
        });
    }

    #[test]
    fn no_survey_misses_a_thread_while_others_begin_and_end() {
        let done = AtomicBool::new(false);
        scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    std::thread::spawn(serves_no_client).join().unwrap();
                    std::thread::spawn(|| ()).join().unwrap();
                }
            });
            let survey_from_a_new_thread = || {
                let surveyor =
                    scope.spawn(|| Some(survey(count_reads).ok()?.contains_key(&current())));
                surveyor.join().unwrap()
            };
            let surveys = std::iter::repeat_with(survey_from_a_new_thread);
            let missed = surveys.flatten().take(300).filter(|found| !found).count();
            done.store(true, Relaxed);
            assert_eq!(missed, 0);
        });
    }
}
