//! Creates the daemon's sockets in `runtime_dir`: one for each reader, and the control socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tokio::net::UnixListener;
use tokio::task::JoinHandle;

use crate::link::unix;
use crate::reader::control_socket::ControlServer;

/// Listens at `path`, and makes its folder if that is missing. The error names the path.
pub fn listen(path: &Path) -> io::Result<UnixListener> {
    let listener = create_folder_of(path).and_then(|()| unix::listen(path));
    listener.map_err(|error| {
        let path = path.display();
        io::Error::new(error.kind(), format!("cannot listen on {path}: {error}"))
    })
}

fn create_folder_of(path: &Path) -> io::Result<()> {
    if let Some(folder) = path.parent()
        && !folder.exists()
    {
        fs::create_dir_all(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// The socket on which the daemon answers `status`, `apply` and the other commands.
/// Dropping this removes the socket.
#[derive(Debug)]
pub struct ControlSocket {
    pub path: PathBuf,
    task: JoinHandle<()>,
}

impl ControlSocket {
    pub fn open(path: PathBuf, server: ControlServer) -> io::Result<Self> {
        let listener = listen(&path)?;
        let task = tokio::spawn(server.serve(listener));
        Ok(Self { path, task })
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        self.task.abort();
        let _ = fs::remove_file(&self.path);
    }
}
