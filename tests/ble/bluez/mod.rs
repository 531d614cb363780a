//! A private dbus-daemon, and a stand-in for bluetoothd on it.
//!
//! The stand-in follows BlueZ's D-Bus documentation and, where that is silent,
//! its source. `World` is all that it knows; this file connects that to the bus.

mod device;
mod gatt;
mod peripheral;
mod wire;
mod world;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use nix::sys::signal::Signal;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use zbus::Connection;
use zbus::message::Type;

pub use device::Device;
pub use peripheral::Kind;
pub use world::World;

use crate::common::*;

/// How often the stand-in looks at its timers and at what the test has changed.
const TICK: Duration = Duration::from_millis(5);

pub struct Bluez {
    world: Arc<Mutex<World>>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    broker: Option<Background>,
}

impl Bluez {
    pub fn start(devices: Vec<Device>) -> Self {
        let mut bluez = Self {
            world: Arc::new(Mutex::new(World::new(devices))),
            running: None,
            broker: None,
        };
        bluez.start_bus("");
        bluez.resume();
        bluez
    }

    /// What leads a program to this bus, and away from the system's.
    pub fn variable(&self) -> (&'static str, String) {
        ("DBUS_SYSTEM_BUS_ADDRESS", address())
    }

    pub fn with<T>(&self, job: impl FnOnce(&mut World) -> T) -> T {
        job(&mut self.world.lock())
    }

    /// `policy` is added to one that allows everything.
    pub fn start_bus(&mut self, policy: &str) {
        let config = format!(
            "<busconfig><listen>{}</listen><auth>EXTERNAL</auth><policy context='default'>\
             <allow own='*'/><allow send_destination='*'/><allow receive_sender='*'/>\
             {policy}</policy></busconfig>",
            address()
        );
        let mut command = Background::command("dbus-daemon");
        command.args(["--nofork", "--nosyslog", "--config-file"]);
        command.arg(write_public("bus.conf", config));
        self.broker = Some(Background::spawn("dbus", &mut command));
        eventually("the bus listens", || {
            std::os::unix::net::UnixStream::connect(folder().join("bus")).is_ok()
        });
    }

    pub fn stop_bus(&mut self) {
        self.broker.take().unwrap().stop(Signal::SIGTERM);
        self.kill();
    }

    pub fn signal_bus(&self, signal: Signal) {
        self.broker.as_ref().unwrap().signal(signal);
    }

    /// Ends bluetoothd without a word to its clients.
    pub fn kill(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().unwrap();
        }
        self.with(World::forget_all_but_bonds);
    }

    /// Starts bluetoothd, and returns once it has its name.
    pub fn resume(&mut self) {
        let (stop, stopped) = oneshot::channel();
        let (named, has_name) = oneshot::channel();
        let world = self.world.clone();
        let thread = std::thread::spawn(move || {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            runtime.enable_all().build().unwrap().block_on(async {
                tokio::select! {
                    _ = serve(&world, named) => {}
                    _ = stopped => {}
                }
            });
        });
        has_name.blocking_recv().unwrap();
        self.running = Some((stop, thread));
    }
}

fn address() -> String {
    format!("unix:path={}", folder().join("bus").display())
}

async fn serve(world: &Mutex<World>, named: oneshot::Sender<()>) -> Option<()> {
    let builder = zbus::connection::Builder::address(address().as_str());
    let mut messages = builder.build_message_stream().await.unwrap();
    let connection = Connection::from(&messages);
    connection.request_name("org.bluez").await.unwrap();
    named.send(()).unwrap();
    loop {
        if let Ok(message) = tokio::time::timeout(TICK, messages.next()).await {
            let message = message?.ok()?;
            if message.message_type() == Type::MethodCall {
                world.lock().calls.push_back(message);
            }
        }
        let outgoing = world.lock().step(Instant::now());
        for message in outgoing {
            connection.send(&message).await.ok()?;
        }
    }
}
