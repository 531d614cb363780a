//! Starts and stops one reader in the daemon.
//!
//! One task runs the reader's link. For as long as it does, the reader's socket accepts clients
//! and the control socket answers for the reader.

use std::fs;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::acceptor::Acceptor;
use super::sockets::listen;
use crate::ble::connector_of;
use crate::config::{Config, ReaderConfig};
use crate::reader::access::Access;
use crate::reader::control_socket::{ControlServer, Owner};
use crate::reader::managed::ManagedReader;
use crate::reader::{Poller, Reader, Status, View};

#[derive(Debug)]
pub struct SharedByReaders {
    /// Who may use the readers' sockets.
    pub access: Access,
    pub control_server: ControlServer,
    pub poller: Poller,
}

#[derive(Debug)]
pub struct ServedReader {
    pub managed: ManagedReader,
    task: JoinHandle<()>,
}

impl ServedReader {
    pub fn start(
        file: &Config,
        config: &ReaderConfig,
        shared: &SharedByReaders,
    ) -> io::Result<Self> {
        let connector = connector_of(config).ok_or(io::ErrorKind::Unsupported)?;
        let socket = file.socket_path(&config.name);
        let listener = listen(&socket)?;
        let (publish, view) = watch::channel(View::default());
        let observer = move |view: &View| {
            publish.send_replace(view.clone());
        };
        let (reader, link_task) = Reader::new(
            &shared.poller,
            &config.name,
            config.settings(),
            connector,
            observer,
        );

        let acceptor = Acceptor::new(&config.name, reader.clone(), view, shared.access.clone());
        let watched = reader.clone();
        let attached = acceptor.attached();
        let status = move || Status {
            client_attached: Some(attached.load(Relaxed)),
            ..watched.status()
        };
        let publication = shared
            .control_server
            .publish(config, reader.clone(), status);
        let managed = ManagedReader::new(Owner::Daemon, file, config, reader);
        let link_task = managed.run(link_task);
        let task = tokio::spawn(async move {
            let mut helpers = JoinSet::new();
            helpers.spawn(acceptor.run(listener));
            link_task.await;
            helpers.shutdown().await;
            drop(publication);
            let _ = fs::remove_file(socket);
        });
        Ok(Self { managed, task })
    }
}

/// Powers the readers' cards down and stops their couplers, all at once.
pub async fn stop_all(readers: impl Iterator<Item = ServedReader>) {
    let mut closing = Vec::new();
    for served in readers {
        served.managed.reader.close();
        closing.push(served);
    }
    for served in closing {
        let _ = served.task.await;
    }
}
