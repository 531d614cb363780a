//! The socket on which the daemon answers `ccid-bridge status`.

use std::fs;
use std::io;
use std::path::PathBuf;

use tokio::task::JoinHandle;

use super::served_reader::listen;
use crate::reader::monitor::Monitor;

/// Dropping it removes the socket.
#[derive(Debug)]
pub struct StatusSocket {
    pub path: PathBuf,
    task: JoinHandle<()>,
}

impl StatusSocket {
    pub fn open(path: PathBuf, monitor: Monitor) -> io::Result<Self> {
        let task = tokio::spawn(monitor.serve(listen(&path)?));
        Ok(Self { path, task })
    }
}

impl Drop for StatusSocket {
    fn drop(&mut self) {
        self.task.abort();
        let _ = fs::remove_file(&self.path);
    }
}
