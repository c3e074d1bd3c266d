//! A process's end of a session: one request at a time, each with a deadline.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use job_core::Directory;
use job_core::control::{self, Opening, Request};
use job_core::session::Outcome;
use serde::Serialize;
use serde::de::DeserializeOwned;
use shm_registers::Fault;

use crate::{Error, ErrorKind, Result};

/// Backing many gigabytes takes a while. A lost daemon is noticed sooner, by `join`.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Session {
    stream: UnixStream,
    turn: Mutex<()>,
    has_ended: AtomicBool,
    process: u32,
}

impl Session {
    pub(super) fn open<T: DeserializeOwned>(
        directory: &Directory,
        opening: Opening,
    ) -> Result<(Self, T)> {
        let stream = control::tell(directory, &Request::Session(opening))?;
        let stream = stream.ok_or_else(unreachable_daemon)?;
        let outcome: io::Result<Outcome<T>> = stream
            .set_read_timeout(Some(PATIENCE))
            .and_then(|()| stream.set_write_timeout(Some(PATIENCE)))
            .and_then(|()| control::receive(&stream));
        let answer = outcome.map_err(|_| unreachable_daemon())??;
        let turn = Mutex::new(());
        let has_ended = false.into();
        let process = std::process::id();
        Ok((Self { stream, turn, has_ended, process }, answer))
    }

    pub(super) fn ask<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        self.exchange(request, |_, answer| Ok(answer))
    }

    pub(super) fn ask_bulk(&self, request: &impl Serialize) -> Result<Vec<u8>> {
        self.exchange(request, |stream, len: u64| {
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(len as usize)?;
            stream.take(len).read_to_end(&mut bytes)?;
            if bytes.len() as u64 == len {
                Ok(bytes)
            } else {
                Err(io::ErrorKind::UnexpectedEof.into())
            }
        })
    }

    fn exchange<T: DeserializeOwned, R>(
        &self,
        request: &impl Serialize,
        finish: impl FnOnce(&UnixStream, T) -> io::Result<R>,
    ) -> Result<R> {
        if !self.is_ours() {
            return Err(Error::forked());
        }
        let _turn = self.turn.lock();
        let exchanged =
            control::send(&self.stream, request).and_then(|()| {
                match control::receive::<Outcome<T>>(&self.stream)? {
                    Ok(answer) => finish(&self.stream, answer).map(Ok),
                    Err(failure) => Ok(Err(failure)),
                }
            });
        // A late answer would be taken for the next request's.
        Ok(exchanged.inspect_err(|_| self.end()).or(Err(Fault::CutOff))??)
    }

    /// False in a forked child.
    pub(super) fn is_ours(&self) -> bool {
        self.process == std::process::id()
    }

    pub(super) fn is_usable(&self) -> bool {
        self.is_ours() && !self.has_ended.load(Relaxed)
    }

    /// Closing would not be enough, since a forked child may hold the socket too.
    pub(super) fn end(&self) {
        if self.is_ours() {
            self.has_ended.store(true, Relaxed);
            let _ = self.stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end();
    }
}

fn unreachable_daemon() -> Error {
    let message =
        "this host is not connected to the job's daemon: see the log of `checkpointd join`";
    Error::new(ErrorKind::NoDaemon, message)
}
