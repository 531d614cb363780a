//! The log, for the driver and the program alike. Whoever logs a line never waits for it.
//!
//! An event passes the `filter`, then the rate `limit`, and waits in the `queue` for a thread that
//! writes it. A line about one reader names it in a field, as in `warn!(reader = name, "…")`.
//! That puts the name before the text, and keeps one reader's flood from silencing another.

mod filter;
mod limit;
mod line;
mod queue;

use std::io::{self, Write};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::layer::{Context, SubscriberExt};

pub use filter::{APDU, LogFilter};
pub use line::Line;

use limit::Source;
use queue::Queue;

static QUEUE: OnceLock<Arc<Queue>> = OnceLock::new();
/// Until it is set, warnings and errors pass.
static FILTER: RwLock<Option<Targets>> = RwLock::new(None);

/// From now on `write` gets the lines, on a thread of its own. It may block for ever.
/// Call `finish` before the process ends.
pub fn start(write: impl Fn(&Line) + Send + Sync + 'static) {
    let queue = QUEUE.get_or_init(|| Queue::new(limit::SPACING, write));
    let subscriber = tracing_subscriber::registry()
        .with(filter_fn(is_enabled))
        .with(Enqueue(queue.clone()));
    // It fails only for a second call.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

pub fn set_filter(filter: LogFilter) {
    let (filter, complaint) = filter.or_from_environment();
    *FILTER.write() = Some(filter.targets());
    tracing::callsite::rebuild_interest_cache();
    if let Some(queue) = QUEUE.get() {
        queue.set_verbose(filter.is_verbose());
    }
    if let Some(complaint) = complaint {
        tracing::warn!("{complaint}");
    }
}

/// Has the lines that the rate limit has deferred written now, so that the log's thread can end.
/// The driver calls this when its last reader has closed.
pub fn release() {
    if let Some(queue) = QUEUE.get() {
        queue.release(None);
    }
}

/// Writes what is left, and then `last_words` whatever the filter. It gives up on a log that has
/// stalled. If the log was never started, the words go straight to standard error.
pub fn finish(last_words: Option<String>) {
    if let Some(queue) = QUEUE.get() {
        queue.finish(last_words.map(|text| Line::new(None, text)));
    } else if let Some(text) = last_words {
        let _ = writeln!(io::stderr(), "{text}");
    }
}

fn is_enabled(event: &Metadata<'_>) -> bool {
    match &*FILTER.read() {
        Some(targets) => targets.would_enable(event.target(), event.level()),
        None => *event.level() <= Level::WARN,
    }
}

/// The tracing layer that puts each event in the queue.
struct Enqueue(Arc<Queue>);

impl<S: Subscriber> Layer<S> for Enqueue {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (reader, line) = Line::of(event);
        let metadata = event.metadata();
        if metadata.target() == APDU || *metadata.level() > Level::INFO {
            self.0.add_detail(line);
        } else {
            // An event's name is the file and line of its statement.
            let statement = metadata.name();
            self.0.add(&Source { reader, statement }, line);
        }
    }
}
