//! Reaching the daemon from a rank that it did not start, and starting the daemon if there is none.

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use job_core::control::{self, Arrival, Reply, Request};
use job_core::{Directory, Identity};
use nix::poll::{PollFd, PollFlags, poll};

use crate::daemon_command::DaemonCommand;
use crate::{Error, ErrorKind, Result};

/// How long the directory may be locked by someone who does not answer.
const PATIENCE: Duration = Duration::from_secs(30);
const BETWEEN_CALLS: Duration = Duration::from_millis(2);
const BETWEEN_LOOKS_FOR_INTERRUPTS_MS: u8 = 50;
/// A daemon that is ending hangs up without a word, and so does one that is killed.
const MOST_HANG_UPS: u32 = 20;

/// The way to a job's daemon.
pub(crate) struct Door {
    pub directory: Arc<Directory>,
    /// `None` if the daemon is not ours to start.
    pub daemon: Option<DaemonCommand>,
}

pub(crate) struct Admission {
    pub connection: UnixStream,
    pub run: u64,
    pub incarnation: u64,
    pub dies_with_daemon: bool,
}

impl Admission {
    pub fn identity(&self, door: &Door, arrival: &Arrival) -> Identity {
        Identity {
            directory: door.directory.path(),
            rank: arrival.rank,
            run: Some(self.run),
            incarnation: Some(self.incarnation),
        }
    }
}

/// Fails with `NotOwner` if the daemon refuses.
pub(crate) fn enter(
    door: &Door,
    arrival: &Arrival,
    is_interrupted: &mut dyn FnMut() -> bool,
) -> Result<Admission> {
    match ask(door, arrival, is_interrupted)? {
        (Reply::Admitted { run, incarnation, dies_with_daemon }, connection) => {
            Ok(Admission { connection, run, incarnation, dies_with_daemon })
        }
        (Reply::Failed(reason), _) => Err(Error::new(ErrorKind::NotOwner, reason)),
        (Reply::TryLater(reason), _) => Err(Error::new(ErrorKind::NoDaemon, reason)),
        _ => Err(Error::new(ErrorKind::Format, "the daemon is of another release: stop it")),
    }
}

/// Returns the daemon's first reply that is no warning.
pub(crate) fn ask(
    door: &Door,
    arrival: &Arrival,
    is_interrupted: &mut dyn FnMut() -> bool,
) -> Result<(Reply, UnixStream)> {
    let request = Request::Arrive(arrival.clone());
    for _ in 0..MOST_HANG_UPS {
        let connection = call(door, &request, is_interrupted)?;
        loop {
            wait_for_reply(&connection, is_interrupted)?;
            match control::receive(&connection) {
                Ok(Reply::Warning(text)) => warn(&text),
                Ok(reply) => return Ok((reply, connection)),
                Err(_) => break,
            }
        }
    }
    let message = format!("the daemon keeps ending: see {}", door.directory.log_path().display());
    Err(Error::new(ErrorKind::NoDaemon, message))
}

/// In one piece, since all ranks may share the stream.
pub(crate) fn warn(text: &str) {
    let _ = std::io::stderr().write_all(format!("checkpointd: {text}\n").as_bytes());
}

fn call(
    door: &Door,
    request: &Request,
    is_interrupted: &mut dyn FnMut() -> bool,
) -> Result<UnixStream> {
    let began = Instant::now();
    loop {
        if let Some(connection) = control::tell(&door.directory, request)? {
            return Ok(connection);
        }
        let daemon = door.daemon.as_ref().ok_or_else(|| control::no_daemon(&door.directory))?;
        if began.elapsed() >= PATIENCE {
            let message = format!(
                "{} is locked, and no daemon answers there. Ranks on several hosts cannot share a \
                 job yet: run them on one, or end whatever holds the directory",
                door.directory.path().display()
            );
            return Err(Error::new(ErrorKind::NoDaemon, message));
        }
        match door.directory.turn_to_start_daemon()? {
            Some(_turn) => daemon.start(&door.directory)?,
            None if is_interrupted() => return Err(interrupted()),
            None => std::thread::sleep(BETWEEN_CALLS),
        }
    }
}

fn wait_for_reply(connection: &UnixStream, is_interrupted: &mut dyn FnMut() -> bool) -> Result<()> {
    let mut ends = [PollFd::new(connection.as_fd(), PollFlags::POLLIN)];
    while poll(&mut ends, BETWEEN_LOOKS_FOR_INTERRUPTS_MS) != Ok(1) {
        if is_interrupted() {
            return Err(interrupted());
        }
    }
    Ok(())
}

fn interrupted() -> Error {
    Error::new(ErrorKind::Io, "interrupted while waiting for the job's other ranks")
}
