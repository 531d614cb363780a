//! Runs the driver's session inside this program, on a coupler that is not in service.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;

use crate::ble::connector_of;
use crate::config::ReaderConfig;
use crate::proto::Identity;
use crate::reader::runtime::ReaderRuntime;
use crate::reader::{Callers, Poller, Reader, View};
use crate::session::Settings;

/// This has room for a second attempt, which a coupler may need for its start.
const START_LIMIT: Duration = Duration::from_secs(40);
const STEP: Duration = Duration::from_millis(5);

/// The coupler is stopped when this is dropped.
#[derive(Debug)]
pub struct DirectLink {
    pub reader: Reader,
    view: Arc<Mutex<View>>,
    thread: Option<JoinHandle<()>>,
    _poller: Poller,
}

impl DirectLink {
    /// Begins to connect. `prepare` sees the reader before anything has crossed the link.
    pub fn start<T>(
        config: &ReaderConfig,
        settings: Settings,
        prepare: impl FnOnce(&Reader) -> T,
    ) -> Result<(Self, T)> {
        let connector = connector_of(config).context("it has no link")?;
        let runtime = ReaderRuntime::new()?;
        let poller = {
            let handle = runtime.handle();
            let _context = handle.enter();
            Poller::start(Callers::Threads)?
        };
        let view = Arc::<Mutex<View>>::default();
        let seen = view.clone();
        let observer = move |view: &View| *seen.lock() = view.clone();
        let (reader, task) = Reader::new(&poller, &config.name, settings, connector, observer);
        let prepared = prepare(&reader);
        let link = Self {
            reader,
            view,
            thread: Some(std::thread::spawn(|| runtime.run(task))),
            _poller: poller,
        };
        Ok((link, prepared))
    }

    pub fn view(&self) -> View {
        self.view.lock().clone()
    }

    /// Waits until the coupler runs. A key gets only one try, since failures may lock it.
    pub fn await_up(&self) -> Result<Arc<Identity>> {
        let end = Instant::now() + START_LIMIT;
        loop {
            if let Some(identity) = self.view().identity {
                return Ok(identity);
            }
            let status = self.reader.status();
            if status.key_trouble || Instant::now() > end {
                match status.last_error {
                    Some(trouble) => bail!("{trouble}"),
                    None => bail!("it never came up"),
                }
            }
            std::thread::sleep(STEP);
        }
    }

    /// Stops the coupler, and waits for that.
    pub fn close(&mut self) -> Result<()> {
        self.reader.close();
        match self.thread.take().map(JoinHandle::join) {
            Some(Err(_)) => bail!("internal error"),
            Some(Ok(())) | None => Ok(()),
        }
    }
}

impl Drop for DirectLink {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
