//! One reader in the daemon: its link, its socket and its status.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use tokio::net::UnixListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::acceptor::Acceptor;
use crate::ble::connector_of;
use crate::config::{Config, ReaderConfig};
use crate::link::unix;
use crate::reader::access::Access;
use crate::reader::duty::Duty;
use crate::reader::monitor::{Monitor, Owner};
use crate::reader::{Poller, Reader, Status, View};

#[derive(Debug)]
pub struct SharedByReaders {
    /// Who may use their sockets.
    pub access: Access,
    pub monitor: Monitor,
    pub poller: Poller,
}

#[derive(Debug)]
pub struct ServedReader {
    pub duty: Duty,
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
        let observer = move |view: &View| drop(publish.send_replace(view.clone()));
        let (reader, link) = Reader::new(
            &shared.poller,
            &config.name,
            config.settings(),
            connector,
            observer,
        );

        let acceptor = Acceptor::new(&config.name, reader.clone(), view, shared.access.clone());
        let (watched, attached) = (reader.clone(), acceptor.attached());
        let status = move || Status {
            client_attached: Some(attached.load(Relaxed)),
            ..watched.status()
        };
        let publication = shared.monitor.publish(config, reader.clone(), status);
        let duty = Duty::new(Owner::Daemon, file, config, reader);
        let link = duty.run(link);
        let task = tokio::spawn(async move {
            let mut helpers = JoinSet::new();
            helpers.spawn(acceptor.run(listener));
            link.await;
            helpers.shutdown().await;
            drop(publication);
            let _ = fs::remove_file(socket);
        });
        Ok(Self { duty, task })
    }
}

/// Powers their cards down and stops their couplers, all at once.
pub async fn stop_all(readers: impl Iterator<Item = ServedReader>) {
    let readers: Vec<ServedReader> = readers
        .inspect(|served| served.duty.reader.close())
        .collect();
    for served in readers {
        let _ = served.task.await;
    }
}

pub fn listen(path: &Path) -> io::Result<UnixListener> {
    let listening = || {
        if let Some(folder) = path.parent().filter(|folder| !folder.exists()) {
            fs::create_dir_all(folder)?;
            fs::set_permissions(folder, Permissions::from_mode(0o755))?;
        }
        unix::listen(path)
    };
    listening().map_err(|error| {
        let path = path.display();
        io::Error::new(error.kind(), format!("cannot listen on {path}: {error}"))
    })
}
