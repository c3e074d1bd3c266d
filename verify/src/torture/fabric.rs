//! Torture over libfabric. A child reaches the object through a target in the driver, on loopback.
//!
//! Its standard output is a socket to that target, which carries calls as lines of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Arc;
use std::thread::JoinHandle;

use serde::Serialize;
use serde::de::DeserializeOwned;
use shm_registers::fabric::{self, Answer, Call, Control, Provider, Remote, Target};
use shm_registers::{Fault, Mapped, Memory};

use super::error::Result;
use super::settings::TIMEOUT;

/// The driver's thread for one child. Dropping it fences the child.
pub(super) struct Server {
    socket: UnixStream,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Server {
    pub(super) fn start(object: Mapped, child: &mut Command) -> Result<Self> {
        let all = std::iter::once(0..object.size()).collect();
        let mut target = Target::open(Provider::Tcp, Ipv4Addr::LOCALHOST.into(), object, all)?;
        let (socket, childs_end) = UnixStream::pair()?;
        fabric::keep_sockets_from(child.stdout(OwnedFd::from(childs_end)));
        let channel = JsonSocket(socket.try_clone()?);
        let thread = std::thread::Builder::new().spawn(move || {
            channel.send(&target.address())?;
            loop {
                target.serve_until(channel.0.as_fd(), || {});
                channel.send(&target.answer(channel.receive()?))?;
            }
        })?;
        Ok(Self { socket, thread: Some(thread) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        self.thread.take().map(JoinHandle::join);
    }
}

/// In a child.
pub(super) fn connect() -> Result<Remote> {
    let channel = JsonSocket(io::stdout().as_fd().try_clone_to_owned()?.into());
    Ok(Remote::open(&channel.receive()?, Arc::new(channel), TIMEOUT)?)
}

/// The two ends take turns, so a read never gets more than one message.
struct JsonSocket(UnixStream);

impl JsonSocket {
    fn send(&self, message: &impl Serialize) -> io::Result<()> {
        (&self.0).write_all((serde_json::to_string(message)? + "\n").as_bytes())
    }

    fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        let mut text = String::new();
        BufReader::new(&self.0).read_line(&mut text)?;
        Ok(serde_json::from_str(&text)?)
    }
}

impl Control for JsonSocket {
    fn call(&self, call: Call) -> std::result::Result<Answer, Fault> {
        self.send(&call).and_then(|()| self.receive()).or(Err(Fault::CutOff))
    }

    fn hang_up(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
