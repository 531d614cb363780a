//! Fetches a reader's key for each attempt, so that it is in memory only until it has been used.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use crate::cause::{Cause, Trouble};
use crate::config::key_file;
use crate::link::BlockingCall;
use crate::proto::Authentication;

/// A file system can hang, and early in a boot so can the random source.
const LIMIT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct KeySource {
    path: PathBuf,
    call: BlockingCall<Authentication>,
}

impl KeySource {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            call: BlockingCall::default(),
        }
    }

    /// Reads the key file and draws the attempt's random numbers, on a helper thread.
    pub async fn fetch(&mut self) -> Result<Authentication, Trouble> {
        let path = self.path.clone();
        let fetch = move || key_file::authentication(&key_file::load(&path)?);
        let fetched = self
            .call
            .run(LIMIT, "reading it takes too long", fetch)
            .await;
        fetched.map_err(|error| {
            let fix = match error.kind() {
                ErrorKind::PermissionDenied => "give it to the user of the link's owner, as `ccid-bridge apply` does in /etc/ccid-bridge/keys",
                _ => "correct the file or key_file",
            };
            let finding = format!("cannot use the key file {}: {error}", self.path.display());
            Trouble::new(Cause::KeyFile, finding).with_fix(fix)
        })
    }
}
