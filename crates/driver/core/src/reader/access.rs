//! Decides who may use an owner's Unix sockets.
//!
//! Anyone can connect to them, since pcscd's user shares no group with ours. So each connection is
//! judged by its peer credentials, which the kernel gives.

use std::sync::Arc;

use nix::unistd::{Uid, User};
use parking_lot::Mutex;
use tokio::net::UnixStream;
use tokio::sync::Semaphore;

/// The user that pcscd runs as from version 2.4 on.
pub const PCSCD_USER: &str = "pcscd";

/// Each lookup takes a thread for as long as it hangs. Strangers must not use up those that ports need.
static LOOKUPS: Semaphore = Semaphore::const_new(4);

/// The users who are admitted: root, this process's user, `pcscd`, and the configured users.
/// Clones share the list.
#[derive(Clone, Debug, Default)]
pub struct Access(Arc<Mutex<Vec<String>>>);

impl Access {
    /// Replaces the configured users, who are given by name or by numeric id.
    pub fn allow<'a>(&self, users: impl IntoIterator<Item = &'a String>) {
        *self.0.lock() = users.into_iter().cloned().collect();
    }

    /// Succeeds if the peer is admitted. The error is the refused user's id, if the kernel gave one.
    pub async fn admit(&self, stream: &UnixStream) -> Result<(), Option<u32>> {
        let peer = stream.peer_cred().map_err(|_| None)?;
        let uid = Uid::from_raw(peer.uid());
        if is_root_or_us(uid) {
            return Ok(());
        }
        // Names are looked up each time, since pcscd may be installed after we
        // start, and off this thread, since a directory service may be slow.
        let users = self.0.lock().clone();
        let permit = LOOKUPS.acquire().await;
        let listed = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            is_among(uid, users.iter().map(String::as_str).chain([PCSCD_USER]))
        });
        match listed.await {
            Ok(true) => Ok(()),
            _ => Err(Some(uid.as_raw())),
        }
    }
}

pub fn is_root_or_us(uid: Uid) -> bool {
    uid.is_root() || uid == Uid::effective()
}

/// Whether `uid` is one of `users`, who are given by name or by numeric id.
pub fn is_among<'a>(uid: Uid, users: impl IntoIterator<Item = &'a str>) -> bool {
    users.into_iter().any(|name| match User::from_name(name) {
        Ok(Some(user)) => user.uid == uid,
        _ => name.parse() == Ok(uid.as_raw()),
    })
}
