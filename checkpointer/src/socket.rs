//! The listening end of a directory's control socket.

use std::fs::{self, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use job_core::control::{self, Reply, Request};
use job_core::{Directory, Status};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;

const READ_TIMEOUT: Duration = Duration::from_secs(5);
const WRITE_TIMEOUT: Duration = Duration::from_millis(500);

/// A connection whose request has been read.
pub struct Client(pub UnixStream);

impl Client {
    /// A client that has left, or does not read, is its own problem.
    pub fn reply(&self, reply: &Reply) {
        let _ = control::send(&self.0, reply);
    }

    pub fn refuse(&self, reason: impl Into<String>) {
        self.reply(&Reply::Failed(reason.into()));
    }

    pub fn refuse_kill(&self, rank: usize) {
        self.refuse(format!("rank {rank} is not running: `ctl status` shows the ranks"));
    }

    /// It sends nothing after its request, so anything to read is the end of its connection.
    pub fn is_open(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(1)
    }

    /// `None` if it is in a pid namespace that we cannot see.
    pub fn pid(&self) -> Option<u32> {
        let pid = getsockopt(&self.0, PeerCredentials).ok()?.pid();
        (pid > 0).then_some(pid as u32)
    }

    pub fn reply_status(&self, status: &Status) {
        self.reply(&Reply::Status(serde_json::to_string(status).expect("plain data")));
    }
}

/// Dropping it removes the socket.
pub struct ControlSocket {
    /// `None` once the name is another daemon's.
    directory: Option<Arc<Directory>>,
}

impl ControlSocket {
    /// The caller holds the directory's lock, so any socket there is stale. Each request reaches
    /// `receive` on a thread of its own.
    pub fn listen(
        directory: Arc<Directory>,
        receive: impl Fn(Request, Client) + Send + Sync + 'static,
    ) -> Result<Self> {
        let listener = bind(&directory).with_context(|| {
            format!("cannot make the control socket in {}", directory.path().display())
        })?;
        let receive = Arc::new(receive);
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let Ok(stream) = stream else {
                    // Out of descriptors, most likely.
                    std::thread::sleep(Duration::from_millis(50));
                    continue;
                };
                let receive = receive.clone();
                let _ = std::thread::Builder::new().spawn(move || {
                    if let Some((request, client)) = read_request(stream) {
                        receive(request, client);
                    }
                });
            }
        });
        Ok(Self { directory: Some(directory) })
    }

    /// A daemon that has taken the directory over has put a socket of its own there.
    pub fn leave_to_successor(&mut self) {
        self.directory = None;
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if let Some(directory) = &self.directory {
            let _ = fs::remove_file(directory.socket_path());
        }
    }
}

fn bind(directory: &Directory) -> std::io::Result<UnixListener> {
    let path = directory.socket_path();
    if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
        let _ = fs::remove_file(&path);
    }
    let listener = UnixListener::bind(&path)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

fn read_request(stream: UnixStream) -> Option<(Request, Client)> {
    let peer = getsockopt(&stream, PeerCredentials).ok()?.uid();
    if peer != geteuid().as_raw() && peer != 0 {
        return None;
    }
    stream.set_read_timeout(Some(READ_TIMEOUT)).ok()?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT)).ok()?;
    let client = Client(stream);
    match control::receive(&client.0) {
        Ok(request) => Some((request, client)),
        Err(error) => {
            client.refuse(format!("the daemon cannot read the request: {error}"));
            None
        }
    }
}
