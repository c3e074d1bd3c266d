//! Everything that reaches the supervisor from outside: signals and the control socket.

use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use job::host::control::{self, Reply, Request};
use job::host::{Directory, Status};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Signals;

const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

pub enum Event {
    ChildEnded,
    StopSignal,
    CheckpointSignal,
    Request(Request, Client),
    /// `ctl exec` is done with this rank.
    Returned(usize),
    /// There is news from another host.
    Remote,
    /// The checkpointer found the segment's structures overwritten.
    SegmentDamaged,
    /// It found that another daemon has the directory.
    TakenOver,
    /// The checkpointer has ended.
    LastCheckpoint(Result<control::Saved, job::Error>),
}

/// A connection whose request has been read.
pub struct Client(pub UnixStream);

impl Client {
    /// A client that has left, or does not read, is its own problem.
    pub fn reply(&self, reply: &Reply) {
        let _ = control::send(&self.0, reply);
    }

    pub fn reply_status(&self, status: &Status) {
        self.reply(&Reply::Status(serde_json::to_string(status).expect("plain data")));
    }
}

pub struct Events {
    pub receiver: Receiver<Event>,
    pub sender: Sender<Event>,
    /// Set while the supervisor cannot answer, because a checkpoint is being restored.
    starting: Arc<Mutex<bool>>,
    directory: Arc<Directory>,
    /// A daemon that has taken the directory over has a socket of its own there.
    pub is_taken_over: bool,
}

impl Events {
    /// Listens on the directory's socket. The caller holds its lock, so any socket there is stale.
    pub fn listen(directory: Arc<Directory>, while_starting: Status) -> Result<Self> {
        let path = directory.socket_path();
        if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
            let _ = fs::remove_file(&path);
        }
        let listener = UnixListener::bind(&path)
            .and_then(|listener| {
                fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
            })
            .with_context(|| {
                format!("cannot make the control socket in {}", directory.path().display())
            })?;
        let ((sender, receiver), starting) = (mpsc::channel(), Arc::new(Mutex::new(true)));
        let (events, flag, status) = (sender.clone(), starting.clone(), Arc::new(while_starting));
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let Ok(stream) = stream else {
                    // Out of descriptors, most likely.
                    std::thread::sleep(Duration::from_millis(50));
                    continue;
                };
                let (events, starting, status) = (events.clone(), flag.clone(), status.clone());
                let _ = std::thread::Builder::new().spawn(move || match read_request(stream) {
                    Some((Request::Status, client)) if *starting.lock().unwrap() => {
                        client.reply_status(&status)
                    }
                    Some((request, client)) => drop(events.send(Event::Request(request, client))),
                    None => {}
                });
            }
        });
        Ok(Self { receiver, sender, starting, directory, is_taken_over: false })
    }

    pub fn set_starting(&self, starting: bool) {
        *self.starting.lock().unwrap() = starting;
    }

    /// A signal to stop first calls `abandon_start` if the job is starting. No worker starts meanwhile.
    pub fn catch_signals(&self, mut abandon_start: impl FnMut() + Send + 'static) -> Result<()> {
        // Catching SIGXFSZ turns a file size limit into an ordinary failure to write.
        let mut caught = vec![SIGCHLD, SIGTERM, SIGINT, SIGUSR1, SIGXFSZ];
        caught.extend((!is_ignored(SIGHUP)).then_some(SIGHUP));
        let (mut signals, events) = (Signals::new(caught)?, self.sender.clone());
        let starting = self.starting.clone();
        std::thread::spawn(move || {
            for signal in &mut signals {
                let _ = events.send(match signal {
                    SIGCHLD => Event::ChildEnded,
                    SIGUSR1 => Event::CheckpointSignal,
                    SIGXFSZ => continue,
                    _ => {
                        let starting = starting.lock().unwrap();
                        starting.then(&mut abandon_start);
                        Event::StopSignal
                    }
                });
            }
        });
        Ok(())
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        if !self.is_taken_over {
            let _ = fs::remove_file(self.directory.socket_path());
        }
    }
}

fn read_request(stream: UnixStream) -> Option<(Request, Client)> {
    let peer = getsockopt(&stream, PeerCredentials).ok()?.uid();
    if peer != geteuid().as_raw() && peer != 0 {
        return None;
    }
    stream.set_read_timeout(Some(CLIENT_PATIENCE)).ok()?;
    stream.set_write_timeout(Some(Duration::from_millis(500))).ok()?;
    let client = Client(stream);
    match control::receive(&client.0) {
        Ok(request) => Some((request, client)),
        Err(error) => {
            client.reply(&Reply::Failed(format!("the daemon cannot read the request: {error}")));
            None
        }
    }
}

/// As under `nohup`.
fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
