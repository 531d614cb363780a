//! One link of a channel, from its start to its end. `apply` may give the channel another.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use super::observed::Observed;
use super::premise;
use super::target::Target;
use super::worker::Worker;
use crate::config::{Config, Device};
use crate::reader::duty::Duty;
use crate::reader::monitor::Owner;
use crate::reader::{Reader, Status};

#[derive(Debug)]
pub struct Link {
    pub duty: Duty,
    pub device: Device,
    /// Its sender is dropped when the reader's task has ended.
    ended: Mutex<mpsc::Receiver<()>>,
}

impl Link {
    pub fn start(worker: &Worker, observed: &Arc<Observed>, file: &Config, target: Target) -> Self {
        let (config, observer) = (target.config, observed.clone());
        let (reader, task) = Reader::new(
            &worker.poller,
            &config.name,
            target.settings,
            target.connector,
            move |view| observer.update(view),
        );
        let duty = Duty::new(Owner::Driver, file, &config, reader.clone());
        let task = duty.run(task);
        let watched = reader.clone();
        let status = move || Status {
            weakness: premise::weakness(),
            ..watched.status()
        };
        let publication = worker.monitor.publish(&config, reader.clone(), status);
        let powering = observed.clone().power_new_cards(reader);
        let (running, ended) = mpsc::channel();
        worker.runtime.spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                () = powering => {}
            }
            drop(publication);
            drop(running);
        });
        Self {
            duty,
            device: config.device,
            ended: Mutex::new(ended),
        }
    }

    /// Waits for the reader's task, after `Reader::close`.
    pub fn join(&self) {
        let _ = self.ended.lock().recv();
    }
}
