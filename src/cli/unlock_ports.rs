//! `ccid-bridge unlock-ports`, which the service's unit runs as root after the daemon.
//!
//! A port stays in exclusive mode for as long as any program has it open, and
//! then only root can open it. A daemon that was killed would lock the next one out.

use std::path::Path;

use anyhow::Result;
use ccid_bridge::config::applied::Startup;

use ccid_bridge::system::holders;

pub fn run(config: &Path) -> Result<()> {
    let readers = Startup::load(config)?.config.readers;
    let served = readers.iter().filter(|reader| reader.daemon);
    for port in served.filter_map(|reader| reader.serial_port()) {
        // Opening a port that nobody has open would pulse its lines for nothing.
        if !holders::Holders::default().of_port(&port.path).is_empty() {
            // A port that stays locked is the next daemon's to report.
            port.unlock();
        }
    }
    Ok(())
}
