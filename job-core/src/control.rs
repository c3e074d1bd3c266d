//! Requests to the daemon, over a Unix socket in the job's directory.
//!
//! A connection carries one request and at most one reply. Each is a little-endian `u32` length and
//! then bincode. Workers may be older than their daemon, so variants are only ever appended.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use bincode::config::standard;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use shm_registers::Lifeline;

use crate::{Directory, Status};
use crate::{Error, ErrorKind, Result};

const MAX_MESSAGE: usize = 4 << 20;
/// For requests that a working daemon answers at once.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a rank waits for a daemon in the place of one that has died.
const REPLACEMENT_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Gets no reply: the daemon keeps the connection for as long as this incarnation may live.
    Hold {
        rank: usize,
        run: u64,
        incarnation: u64,
    },
    /// A checkpoint, unless the newest one has every commit already.
    MakeDurable,
    Checkpoint {
        label: Option<String>,
    },
    Status,
    /// The reply follows the last checkpoint, and the connection closes when the daemon has gone.
    Stop,
    /// Stored data was found damaged: check it before building on it.
    RecheckStore,
    /// A worker could not find the segment.
    CheckSegment,
    /// SIGKILL for a rank's processes, which does not count as its failure.
    Kill {
        rank: usize,
    },
    /// See [`crate::loan`].
    Borrow {
        rank: usize,
    },
    /// Only on a joined host: see [`crate::session`].
    Session(Opening),
    /// As `RecheckStore`, for the data in the replica.
    RecheckReplica,
    /// A checkpoint of exactly this step, which the line has reached.
    CheckpointOfStep {
        label: String,
        step: u64,
    },
    /// From a rank that another launcher has started.
    Arrive(Arrival),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arrival {
    pub errand: Errand,
    pub rank: usize,
    pub workers: usize,
    /// The same for all ranks of one launch.
    pub launch: String,
    /// As the rank itself sees them: its own, and its launcher's if it has one.
    pub pid: u32,
    pub launcher: Option<u32>,
    /// A digest of those that it would start a daemon with.
    pub settings: u64,
}

/// Why a rank calls.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Errand {
    /// For the next attempt. It is admitted with all others, and keeps the connection.
    Join,
    /// For one commit, in the present attempt.
    Visit,
    /// Its daemon has died, and it goes on under this one.
    Return { run: u64, incarnation: u64 },
    /// The connection closes once nothing more is to be waited for.
    Leave { run: u64, incarnation: u64 },
}

/// What a session is for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Opening {
    /// Answered by a grant of the rank.
    Writer { rank: usize, run: Option<u64>, incarnation: Option<u64> },
    /// For a worker, or else for a tool.
    Reader { rank: Option<usize> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Saved(Saved),
    Failed(String),
    /// A [`Status`] as JSON, to which releases can add fields.
    Status(String),
    Done,
    Lent {
        workers: usize,
        run: u64,
        incarnation: u64,
    },
    /// This and those below go to a rank that another launcher has started.
    Admitted {
        run: u64,
        incarnation: u64,
        dies_with_daemon: bool,
    },
    /// For its standard error.
    Warning(String),
    /// For a rank in another pid namespace, to send itself.
    Signal(i32),
    /// For a rank that has outlived a daemon: the new one cannot take the run up, for this reason.
    TryLater(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    pub id: u64,
    pub bytes: u64,
    pub bytes_written: u64,
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let body = bincode::serde::encode_to_vec(message, standard()).map_err(io::Error::other)?;
    to.write_all(&[&(body.len() as u32).to_le_bytes(), &body[..]].concat())
}

pub fn receive<T: DeserializeOwned>(mut from: impl Read) -> io::Result<T> {
    let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
    let mut len = [0; 4];
    from.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > MAX_MESSAGE {
        return Err(invalid(format!(
            "a message of {len} bytes is over the limit of {MAX_MESSAGE}"
        )));
    }
    let mut body = vec![0; len];
    from.read_exact(&mut body)?;
    let decoded = bincode::serde::decode_from_slice(&body, standard().with_limit::<MAX_MESSAGE>());
    decoded.map(|(message, _)| message).map_err(|cause| invalid(cause.to_string()))
}

pub fn check_label(label: &str) -> Result<(), &'static str> {
    (1..=256).contains(&label.len()).then_some(()).ok_or("a label has 1 to 256 bytes")
}

pub fn no_daemon(directory: &Directory) -> Error {
    let message = format!(
        "no daemon is running the job in {}: `checkpointd run` starts or resumes it",
        directory.path().display()
    );
    Error::new(ErrorKind::NoDaemon, message)
}

/// `None` if no daemon listens, also when a dead one left its socket.
fn connect(directory: &Directory) -> Result<Option<UnixStream>> {
    use io::ErrorKind::{ConnectionRefused, NotFound};
    let stream = match UnixStream::connect(directory.socket_path()) {
        Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => return Ok(None),
        result => {
            result.map_err(|cause| Error::io("reach the daemon in", &directory.path())(cause))?
        }
    };
    if !getsockopt(&stream, PeerCredentials).is_ok_and(|peer| directory.trusts(peer.uid())) {
        let message = format!("the socket in {} is another user's", directory.path().display());
        return Err(Error::new(ErrorKind::NotOwner, message));
    }
    Ok(Some(stream))
}

/// Sends a request. `None` if there is no daemon.
pub fn tell(directory: &Directory, request: &Request) -> Result<Option<UnixStream>> {
    Ok(connect(directory)?.filter(|stream| send(stream, request).is_ok()))
}

/// Ties this process's life to its incarnation.
pub fn hold(directory: &Directory, rank: usize, run: u64, incarnation: u64) -> Result<Lifeline> {
    let stream = connect(directory)?.ok_or_else(|| no_daemon(directory))?;
    let lifeline = stream.try_clone().and_then(|end| Lifeline::tie(end.into()));
    let lifeline =
        lifeline.map_err(|cause| Error::io("watch the daemon in", &directory.path())(cause))?;
    // Sent after tying, so that a daemon that died before shows as an error here.
    send(&stream, &Request::Hold { rank, run, incarnation }).map_err(|_| no_daemon(directory))?;
    Ok(lifeline)
}

/// Makes a request that ends in a checkpoint, and waits until that is durable.
pub fn checkpoint(directory: &Directory, request: &Request) -> Result<Saved> {
    let mut first_loss = None;
    loop {
        match checkpoint_once(directory, request) {
            Err(cause) if cause.kind() == ErrorKind::NoDaemon && directory.replaces_daemon() => {
                if first_loss.get_or_insert_with(Instant::now).elapsed() >= REPLACEMENT_PATIENCE {
                    return Err(cause);
                }
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

fn checkpoint_once(directory: &Directory, request: &Request) -> Result<Saved> {
    let mut stream = tell(directory, request)?.ok_or_else(|| no_daemon(directory))?;
    let reply = receive(&stream);
    if *request == Request::Stop {
        let _ = stream.read_to_end(&mut Vec::new());
    }
    match reply {
        Ok(Reply::Saved(saved)) => Ok(saved),
        Ok(Reply::Failed(cause)) => Err(Error::new(ErrorKind::Io, cause)),
        _ => Err(Error::new(
            ErrorKind::NoDaemon,
            "the daemon ended before the checkpoint was durable",
        )),
    }
}

pub fn kill(directory: &Directory, rank: usize) -> Result<()> {
    let stream = tell(directory, &Request::Kill { rank })?.ok_or_else(|| no_daemon(directory))?;
    match receive(&stream) {
        Ok(Reply::Done) => Ok(()),
        Ok(Reply::Failed(cause)) => Err(Error::new(ErrorKind::Invalid, cause)),
        _ => Err(no_daemon(directory)),
    }
}

/// Reports damage in the replica. `None` if there is no daemon.
pub fn recheck_replica(directory: &Directory) -> Result<Option<UnixStream>> {
    let Some(stream) = tell(directory, &Request::RecheckReplica)? else { return Ok(None) };
    match stream.set_read_timeout(Some(PATIENCE)).and_then(|()| receive(&stream)) {
        // An older daemon does not know that request, and takes this one for both sides.
        Ok(Reply::Failed(_)) => tell(directory, &Request::RecheckStore),
        _ => Ok(Some(stream)),
    }
}

/// Why a worker finds no segment. A daemon that has lost its own moves the job to a new one.
pub fn no_segment(directory: &Directory) -> Error {
    match tell(directory, &Request::CheckSegment) {
        Ok(Some(mut stream)) => {
            // The daemon hangs up once it has acted, so that our failure is not held against us.
            let _ = stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.read(&mut [0]));
            Error::new(
                ErrorKind::NotFound,
                "the job's segment is gone, and the daemon is making a new one",
            )
        }
        Ok(None) => no_daemon(directory),
        Err(error) => error,
    }
}

/// The pid of the daemon behind the directory's socket, be it stopped. One that is dying hangs up.
pub fn listening_daemon(directory: &Directory) -> Option<u32> {
    let stream = tell(directory, &Request::Status).ok()??;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    let is_alive = match receive::<Reply>(&stream) {
        Ok(_) => true,
        Err(error) => error.kind() == io::ErrorKind::WouldBlock,
    };
    is_alive.then(|| getsockopt(&stream, PeerCredentials).map_or(0, |peer| peer.pid() as u32))
}

/// The daemon's own account of the job. `None` if there is no daemon.
pub fn status(directory: &Directory) -> Result<Option<Status>> {
    let Some(stream) = tell(directory, &Request::Status)? else { return Ok(None) };
    match stream.set_read_timeout(Some(PATIENCE)).and_then(|()| receive(&stream)) {
        Ok(Reply::Status(json)) => Ok(serde_json::from_str(&json).ok()),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            let pid = getsockopt(&stream, PeerCredentials).map_or(0, |peer| peer.pid() as u32);
            let holder = crate::directory::describe_holder(pid);
            let message = format!("the daemon ({holder}) does not answer: it may be stopped");
            Err(Error::new(ErrorKind::NoDaemon, message))
        }
        _ => Ok(None),
    }
}
