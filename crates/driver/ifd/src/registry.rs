//! Opens and closes readers for pcscd, and finds the slot that a logical unit number names.
//!
//! The C ABI passes no context, so the table of open readers is global. `apply`'s orders concern
//! all of those readers, so they are received here too, and `reload` carries them out.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use super::channel::Channel;
use super::codes::{Code, Dword};
use super::slot::Slot;
use super::startup::StartupBudget;
use super::target::{self, Target};
use super::worker::Worker;
use super::{close_all_at_exit, log, premise, reload, threads};
use crate::config::{self, Config, Fingerprint, ReaderConfig};
use crate::logging::{self, LogFilter};
use crate::proto::MAX_SLOTS;
use crate::reader::control_socket::{ControlServer, Order, Orders, Outcome, Owner};
use crate::reader::managed::DesiredConfig;
use crate::text::printable;

/// The channel of each open slot. pcscd opens a reader's slots in turn, with the same device name.
/// The lock is never held across a wait, so that no reader can hold up another.
static OPEN: Mutex<BTreeMap<Lun, Arc<Channel>>> = Mutex::new(BTreeMap::new());
/// Its lock also lets only one reader open, or one reload run, at a time.
static STARTUP_BUDGET: Mutex<StartupBudget> = Mutex::new(StartupBudget::FULL);
/// The global keys of the configuration that was read last.
static GENERAL: Mutex<Option<Fingerprint>> = Mutex::new(None);

/// pcscd appends the value of this variable to every reader's name.
const NAME_SUFFIX_VARIABLE: &str = "PCSCLITE_FILTER_EXTEND_READER_NAMES";

/// A logical unit number, by which pcscd names one slot of one reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lun {
    reader: Dword,
    slot: u8,
}

impl Lun {
    pub fn new(lun: Dword) -> Result<Self, Code> {
        let slot = u8::try_from(lun & 0xFFFF).map_err(|_| Code::CommunicationError)?;
        if usize::from(slot) >= MAX_SLOTS {
            return Err(Code::CommunicationError);
        }
        Ok(Self {
            reader: lun >> 16,
            slot,
        })
    }
}

/// Returns each open channel once, however many slots it has.
fn channels() -> Vec<Arc<Channel>> {
    let mut channels: Vec<Arc<Channel>> = OPEN.lock().values().cloned().collect();
    channels.dedup_by(|a, b| Arc::ptr_eq(a, b));
    channels
}

fn channel_of(reader: Dword) -> Option<Arc<Channel>> {
    let open = OPEN.lock();
    let (_, channel) = open.iter().find(|(lun, _)| lun.reader == reader)?;
    Some(channel.clone())
}

pub fn find(lun: Dword) -> Result<Slot, Code> {
    let lun = Lun::new(lun)?;
    let channel = OPEN.lock().get(&lun).cloned();
    Ok(Slot {
        channel: channel.ok_or(Code::CommunicationError)?,
        index: lun.slot,
    })
}

/// Opens one slot. It succeeds whether or not the coupler is there, since pcscd never tries again.
pub fn open(lun: Lun, device_name: &str) -> Result<Code, Code> {
    threads::serves_no_client();
    let mut budget = STARTUP_BUDGET.lock();
    if OPEN.lock().contains_key(&lun) {
        return Err(Code::CommunicationError);
    }
    let channel = match channel_of(lun.reader) {
        Some(channel) => channel,
        None => {
            let channel = start(device_name).map_err(|problems| {
                for problem in problems {
                    let line = format!("cannot use {device_name}: {problem}");
                    error!("{}", printable(&line));
                }
                Code::CommunicationError
            })?;
            if channel.link().is_some() {
                channel.await_first_contact(&mut budget);
            }
            Arc::new(channel)
        }
    };
    OPEN.lock().insert(lun, channel);
    Ok(Code::Success)
}

/// Makes the channel of a reader's first slot. The errors are lines for the log.
fn start(device_name: &str) -> Result<Channel, Vec<String>> {
    static SET_UP: Once = Once::new();
    log::start();
    let (config, file) = target::find(device_name)?;
    let is_configured = file.is_some();
    let file = file.unwrap_or_default();
    let target = Target::new(&file, &config).map_err(|fix| vec![fix])?;
    let worker = Worker::shared(serve_orders).map_err(|error| vec![error.to_string()])?;
    let open = channels();
    let is_open = open.iter().any(|other| other.config.name == config.name);
    if is_open && std::env::var_os(NAME_SUFFIX_VARIABLE).is_some() {
        return Ok(empty_duplicate(config, worker));
    }
    if is_configured {
        set_general(&worker.control_server, &file);
    }
    SET_UP.call_once(|| {
        if !is_configured {
            logging::set_filter(LogFilter::default());
        }
        close_all_at_exit();
        premise::check_the_host();
    });
    check_room(&config, &open, worker.capacity).map_err(|problem| vec![problem])?;
    let channel = Channel::new(config, is_configured, worker);
    if channel.config.enabled {
        channel.start_link(&file, target);
    }
    Ok(channel)
}

/// Fails if the reader cannot be opened beside those that are open already.
fn check_room(config: &ReaderConfig, open: &[Arc<Channel>], capacity: usize) -> Result<(), String> {
    let device = config.device.canonical();
    for link in open.iter().filter_map(|channel| channel.link()) {
        if config.enabled && link.device.canonical() == device {
            target::UNUSABLE.lock().insert(config.name.clone());
            return Err(reload::in_use(&link.managed.name, &device));
        }
    }
    // With two channels for a disabled reader, enabling it would open its coupler twice.
    if open.iter().any(|other| other.config.name == config.name) {
        return Err(reload::in_use(&config.name, &device));
    }
    if open.len() >= capacity {
        return Err(format!(
            "pcscd's file descriptors have room for {capacity} readers, and the rest are for its clients"
        ));
    }
    Ok(())
}

/// When pcscd rescans reader.conf, it does not recognise a name that it has lengthened, and opens
/// that reader again. If this failed, pcscd would remove the working reader too. So the second
/// one gets a slot that stays empty.
fn empty_duplicate(config: ReaderConfig, worker: Arc<Worker>) -> Channel {
    warn!(
        reader = config.name,
        "pcscd has opened it again, as it does on a rescan with {NAME_SUFFIX_VARIABLE}; \
         the second one stays empty"
    );
    let config = ReaderConfig {
        enabled: false,
        slots: Some(1),
        ..config
    };
    Channel::new(config, false, worker)
}

/// Closes one slot. The reader's link is closed with its last slot.
pub fn close(lun: Lun) -> Result<Code, Code> {
    let mut open = OPEN.lock();
    let channel = open.remove(&lun).ok_or(Code::CommunicationError)?;
    let last_slot = open.keys().all(|open| open.reader != lun.reader);
    let last_reader = open.is_empty();
    drop(open);

    let slot = Slot {
        channel,
        index: lun.slot,
    };
    let card = slot.close();
    if last_slot {
        slot.channel.close();
        slot.channel.join();
    } else if let Some(card) = card {
        slot.channel.power_off_soon(card);
    }
    if last_reader {
        *STARTUP_BUDGET.lock() = StartupBudget::FULL;
    }
    Ok(Code::Success)
}

/// Stops every coupler at once. The slots stay listed, and empty, for any
/// thread of pcscd that is still running.
pub fn close_all() {
    let channels = channels();
    for channel in &channels {
        channel.close();
    }
    for channel in &channels {
        channel.join();
    }
}

/// Answers `apply`'s orders. It touches the channels only on helper threads, since that may wait,
/// and may drop the last reference to the worker on whose thread this runs.
async fn serve_orders(server: ControlServer, mut orders: Orders) {
    while let Some((order, reply)) = orders.recv().await {
        let outcome = match order {
            Order::Tell => spawn_blocking(|| {
                let general = GENERAL.lock().clone().unwrap_or_default();
                Outcome::InForce(reload::in_force(&channels(), general))
            }),
            Order::Release | Order::Reload => {
                let loaded = DesiredConfig::load(Owner::Driver, &config::default_path()).await;
                let server = server.clone();
                spawn_blocking(move || {
                    let failures = match loaded {
                        Ok(desired) => carry_out(order, &server, &desired),
                        Err(mistakes) => mistakes,
                    };
                    for failure in &failures {
                        error!("{failure}");
                    }
                    Outcome::Done(failures)
                })
            }
        };
        if let Ok(outcome) = outcome.await {
            let _ = reply.send(outcome);
        }
    }
}

/// Carries out a release or a reload, and returns what could not be done.
fn carry_out(order: Order, server: &ControlServer, desired: &DesiredConfig) -> Vec<String> {
    // This lock keeps pcscd from opening a reader meanwhile.
    let _guard = STARTUP_BUDGET.lock();
    let channels = channels();
    reload::release(&channels, desired);
    if order == Order::Release {
        return Vec::new();
    }
    target::RUNS_COPY.store(false, Relaxed);
    set_general(server, &desired.config);
    info!("reloaded the configuration");
    reload::renew(&channels, desired)
}

/// Puts the global keys in force: who may ask the driver, and what it logs.
fn set_general(server: &ControlServer, file: &Config) {
    server.admit_users_of(file);
    let general = Some(Fingerprint::general(file));
    let previous = std::mem::replace(&mut *GENERAL.lock(), general.clone());
    if previous != general {
        logging::set_filter(file.log);
    }
}
