//! What a daemon and a joined host say to each other.

use std::io::{self, ErrorKind};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use job_core::control;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::channel::{Channel, hang_up};
use crate::exit::Exit;
use crate::supervise::Start;

/// A caller's first message.
#[derive(Serialize, Deserialize)]
pub enum Purpose {
    /// This is the link of a host with room for that many workers. A [`Welcome`] follows.
    Join { name: String, room: usize },
    /// A request follows, as on the control socket.
    Tunnel { host: u64 },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Welcome {
    /// Names this link. It is random, so that it means nothing to a later daemon.
    pub host: u64,
    pub workers: usize,
    pub patience: Duration,
    pub grace: Duration,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// The job's id. It comes before any start.
    Job(u128),
    Start(Start),
    Signal(Start, i32),
    /// Kill whatever is left of it.
    Release(Start),
    /// The daemon is about to exit like this.
    End(Exit),
}

/// Sends what comes from `outbox`, and hands on what arrives, until the link fails. Returns why.
///
/// Each side sends `None` when it has nothing to say, so that silence means loss.
pub fn converse<In: DeserializeOwned, Out: Serialize + Send + 'static>(
    channel: Channel,
    patience: Duration,
    outbox: Receiver<Out>,
    mut hear: impl FnMut(In),
) -> String {
    let stream = channel.stream().clone();
    let timed = channel.set_patience(Some(patience));
    let Channel { mut incoming, mut outgoing } = channel;
    let sending = stream.clone();
    let speak = move || {
        loop {
            let message = outbox.recv_timeout(patience / 5);
            if matches!(message, Err(RecvTimeoutError::Disconnected))
                || control::send(&mut outgoing, &message.ok()).is_err()
            {
                return hang_up(&sending);
            }
        }
    };
    let mut listen = || -> io::Result<()> {
        loop {
            control::receive::<Option<In>>(&mut incoming)?.map(&mut hear);
        }
    };
    let ended =
        timed.and_then(|()| std::thread::Builder::new().spawn(speak)).and_then(|_| listen());
    hang_up(&stream);
    match ended.err().map(|cause| (cause.kind(), cause)) {
        Some((ErrorKind::WouldBlock | ErrorKind::TimedOut, _)) => {
            format!("it has been silent for {}", humantime::format_duration(patience))
        }
        Some((ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset, _)) | None => {
            "it hung up".into()
        }
        Some((_, cause)) => cause.to_string(),
    }
}
