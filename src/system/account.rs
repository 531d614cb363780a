//! What the users that pcscd and the daemon run as may open.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::config::SERVICE_USER;
use nix::unistd::{Gid, User, getgrouplist};

use super::Host;
use super::systemd::Systemd;

pub const READ: u32 = 0o4;
pub const READ_WRITE: u32 = 0o6;
const SEARCH: u32 = 0o1;

#[derive(Debug)]
pub struct Account(User);

impl Account {
    /// Whom systemd runs a reader's owner as, unless that is root.
    pub fn of_owner(host: &Host, daemon: bool) -> Option<Self> {
        Systemd::running(host)?;
        let name = match daemon {
            true => SERVICE_USER,
            false => host.pcscd.is_unprivileged().then_some("pcscd")?,
        };
        User::from_name(name).ok()?.map(Self)
    }

    /// The same, root included. `None` if that cannot be known.
    pub fn uid_of_owner(host: &Host, daemon: bool) -> Option<u32> {
        let is_root = Systemd::running(host).is_some() && !daemon && !host.pcscd.is_unprivileged();
        let user = Self::of_owner(host, daemon).map(|it| it.0.uid.as_raw());
        user.or(is_root.then_some(0))
    }

    pub fn gid(&self) -> u32 {
        self.0.gid.as_raw()
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Whether the modes of `path` or its folders rule out `access`.
    pub fn is_barred(&self, path: &Path, access: u32) -> bool {
        let name = CString::new(self.name()).unwrap_or_default();
        let groups = getgrouplist(&name, self.0.gid).unwrap_or_default();
        let bars = |path: &Path, access: u32| {
            // An ACL may allow what the mode does not.
            let has_acl = matches!(xattr::get(path, "system.posix_acl_access"), Ok(Some(_)));
            fs::metadata(path).is_ok_and(|file| {
                let shift = match groups.contains(&Gid::from_raw(file.gid())) {
                    _ if file.uid() == self.0.uid.as_raw() => 6,
                    true => 3,
                    false => 0,
                };
                !has_acl && (file.mode() >> shift) & access != access
            })
        };
        let path = super::files::real_path(path);
        bars(&path, access) || path.ancestors().skip(1).any(|folder| bars(folder, SEARCH))
    }
}
