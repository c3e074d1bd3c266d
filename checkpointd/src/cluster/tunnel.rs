//! Connections to the control socket, carried between hosts.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, Weak};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::channel::{Channel, FRAME_BYTES, hang_up};

/// The tunnels of one link. Their waits have no deadline of their own: closing ends them.
#[derive(Default)]
pub struct Tunnels(Mutex<Open>);

#[derive(Default)]
struct Open {
    /// Each with the rank that it writes as, if any. It counts until its channel is dropped.
    streams: Vec<(Weak<TcpStream>, Option<usize>)>,
    is_closed: bool,
}

impl Tunnels {
    pub fn add(&self, channel: &Channel, writes_as: Option<usize>) -> io::Result<()> {
        let mut open = self.0.lock().unwrap();
        if open.is_closed {
            return Err(io::ErrorKind::NotConnected.into());
        }
        open.streams.retain(|(stream, _)| stream.strong_count() > 0);
        open.streams.push((Arc::downgrade(channel.stream()), writes_as));
        channel.set_patience(None)
    }

    /// Hangs up on those that `picks` chooses by the rank that they write as.
    pub fn hang_up(&self, picks: impl Fn(Option<usize>) -> bool) {
        let open = self.0.lock().unwrap();
        let picked = open.streams.iter().filter(|(_, rank)| picks(*rank));
        picked.filter_map(|(stream, _)| stream.upgrade()).for_each(|stream| hang_up(&stream));
    }

    /// Hangs up on all, and takes no more.
    pub fn close(&self) {
        self.0.lock().unwrap().is_closed = true;
        self.hang_up(|_| true);
    }

    /// Whether one that `picks` chooses is still served, hung up on or not.
    pub fn any(&self, picks: impl Fn(Option<usize>) -> bool) -> bool {
        let open = self.0.lock().unwrap();
        open.streams.iter().any(|(stream, rank)| stream.strong_count() > 0 && picks(*rank))
    }
}

/// Copies both ways until either side ends. The two take turns to speak, so one thread is enough.
pub fn carry(channel: &mut Channel, mut local: &UnixStream) -> io::Result<()> {
    local.set_read_timeout(None).and(local.set_write_timeout(None))?;
    let mut buffer = vec![0; FRAME_BYTES];
    loop {
        let mut ends =
            [channel.as_fd(), local.as_fd()].map(|end| PollFd::new(end, PollFlags::POLLIN));
        if poll(&mut ends, PollTimeout::NONE).is_err() {
            continue;
        }
        let (from, to): (&mut dyn Read, &mut dyn Write) = match ends[0].any() {
            Some(false) => (&mut local, channel),
            _ => (channel, &mut local),
        };
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            count => to.write_all(&buffer[..count])?,
        }
    }
}
