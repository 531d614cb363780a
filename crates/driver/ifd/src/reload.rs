//! Carries out `apply`'s orders on the readers that pcscd has opened.
//!
//! pcscd's list of readers is fixed while it runs. So a reload keeps every channel, and only
//! closes, adjusts or opens the links behind them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::channel::Channel;
use super::target::{self, Target};
use crate::config;
use crate::reader::control_socket::{InForce, own_build};
use crate::reader::managed::DesiredConfig;

/// Returns what the driver is running, which is its answer to `Order::Tell`.
pub fn in_force(channels: &[Arc<Channel>], general: config::Fingerprint) -> InForce {
    let readers = channels
        .iter()
        .filter(|channel| channel.is_configured)
        .map(|channel| (channel.config.name.clone(), channel.in_force()));
    InForce {
        build: own_build(),
        path: config::default_path(),
        runs_copy: target::RUNS_COPY.load(Relaxed),
        general,
        readers: readers.collect(),
        unusable: target::UNUSABLE.lock().clone(),
    }
}

/// Closes the links that cannot stay, all at once.
pub fn release(channels: &[Arc<Channel>], desired: &DesiredConfig) {
    let mut closing = Vec::new();
    for channel in channels.iter().filter(|channel| channel.is_configured) {
        if let Some(link) = channel.link()
            && desired.needs_new_link(&link.managed.name, &link.managed.in_force())
        {
            link.managed.reader.close();
            closing.push(channel);
        }
    }
    for channel in closing {
        channel.join();
    }
}

/// Adjusts the links that stayed and opens the missing ones. Returns what could not be done.
/// `release` must come first, since two readers may have traded devices.
pub fn renew(channels: &[Arc<Channel>], desired: &DesiredConfig) -> Vec<String> {
    // These are the devices that somebody's own reader.conf names directly.
    let taken: HashMap<_, _> = channels
        .iter()
        .filter(|channel| !channel.is_configured && channel.config.enabled)
        .map(|channel| (channel.config.device.canonical(), &channel.config.name))
        .collect();
    let renew_one = |channel: &Channel| -> Result<(), String> {
        let Some(reader) = desired.reader(&channel.config.name) else {
            return Ok(());
        };
        let target = Target::new(&desired.config, reader)?;
        if let Some(link) = channel.link() {
            link.managed.adjust(desired, reader, target.settings);
        } else if let Some(other) = taken.get(&reader.device.canonical()) {
            return Err(in_use(other, &reader.device));
        } else {
            channel.start_link(&desired.config, target);
        }
        Ok(())
    };
    let mut failures = Vec::new();
    for channel in channels.iter().filter(|channel| channel.is_configured) {
        if let Err(error) = renew_one(channel) {
            failures.push(format!("{}: {error}", channel.config.name));
        }
    }
    failures
}

/// Returns the message that refuses a second reader on a device. Two sessions on one coupler would
/// throw each other off for ever.
pub fn in_use(other: &str, device: &config::Device) -> String {
    format!("reader {other} already uses {device}: remove one from reader.conf")
}
