//! udev's names for a USB serial port, whose own number can change at any replug or resume.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};

const BY_ID: &str = "/dev/serial/by-id";
const BY_PATH: &str = "/dev/serial/by-path";

#[derive(Debug)]
pub struct StableName {
    pub path: PathBuf,
    /// How far it can be relied on, for the user.
    pub remark: &'static str,
}

/// `None` for a link that can be relied on already, and for a port that is not on USB.
pub fn stable(port: &Path) -> Option<StableName> {
    if port.is_symlink() && instead_of_shared(port).is_none() {
        return None;
    }
    let remark = match Adapter::of(port) {
        Some(adapter) if adapter.serial_number.is_none() => {
            "the adapter has no serial number, so keep it in the same USB socket"
        }
        Some(adapter) if adapter.has_twin() => {
            "another adapter has the same serial number, so keep this one in the same USB socket"
        }
        _ => {
            let remark = "that name stays when the adapter gets another number";
            return link_to(BY_ID, port).map(|path| StableName { path, remark });
        }
    };
    link_to(BY_PATH, port).map(|path| StableName { path, remark })
}

/// For a link in by-id that several adapters lay claim to: the present one's other link.
pub fn instead_of_shared(link: &Path) -> Option<PathBuf> {
    let is_shared = link.starts_with(BY_ID) && Adapter::of(link)?.has_twin();
    is_shared.then(|| link_to(BY_PATH, link))?
}

fn link_to(folder: &str, port: &Path) -> Option<PathBuf> {
    let port = port.canonicalize().ok()?;
    let links = fs::read_dir(folder).ok()?.flatten().map(|link| link.path());
    // Newer versions of udev add a second link, with the USB revision. It sorts later.
    links
        .filter(|link| link.canonicalize().is_ok_and(|target| target == port))
        .min()
}

/// What udev makes a name in by-id from.
#[derive(Debug, PartialEq, Eq)]
struct Adapter {
    vendor: String,
    product: String,
    serial_number: Option<String>,
}

impl Adapter {
    fn of(port: &Path) -> Option<Self> {
        let number = fs::metadata(port).ok()?.rdev();
        let folder = format!("/sys/dev/char/{}:{}", major(number), minor(number));
        fs::canonicalize(folder)
            .ok()?
            .ancestors()
            .find_map(Self::at)
    }

    fn at(folder: &Path) -> Option<Self> {
        let read = |name: &str| fs::read_to_string(folder.join(name)).ok();
        Some(Self {
            vendor: read("idVendor")?,
            product: read("idProduct")?,
            serial_number: read("serial").filter(|text| !text.trim().is_empty()),
        })
    }

    fn has_twin(&self) -> bool {
        let devices = fs::read_dir("/sys/bus/usb/devices").into_iter().flatten();
        let adapters = devices.flatten().filter_map(|it| Self::at(&it.path()));
        adapters.filter(|adapter| adapter == self).count() > 1
    }
}
