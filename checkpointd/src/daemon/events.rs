//! Everything that reaches the main thread from outside it.

use std::fs;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;
use checkpointer::{Client, ControlSocket, Notice};
use job_core::control::Request;
use job_core::{Directory, Status};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::cluster::{HubNews, UplinkNews};

pub enum Event {
    ChildEnded,
    StopSignal,
    CheckpointSignal,
    Request(Request, Client),
    /// `ctl exec` is done with this rank.
    Returned(usize),
    Checkpointer(Notice),
    /// From a joined host, to its daemon.
    Hub(HubNews),
    /// From the daemon, to a joined host.
    Uplink(UplinkNews),
}

pub struct Events {
    pub socket: ControlSocket,
    receiver: Receiver<Event>,
    sender: Sender<Event>,
    /// Set while the main thread cannot answer, because a checkpoint is being restored.
    is_starting: Arc<Mutex<bool>>,
}

impl Events {
    /// Listens on the directory's socket, whose lock the caller holds.
    pub fn listen(directory: Arc<Directory>, while_starting: Status) -> Result<Self> {
        let (sender, receiver) = mpsc::channel();
        let is_starting = Arc::new(Mutex::new(true));
        let socket = ControlSocket::listen(directory, {
            let sender = sender.clone();
            let is_starting = is_starting.clone();
            move |request, client| match request {
                Request::Status if *is_starting.lock().unwrap() => {
                    client.reply_status(&while_starting)
                }
                request => drop(sender.send(Event::Request(request, client))),
            }
        })?;
        Ok(Self { socket, receiver, sender, is_starting })
    }

    /// A function for other threads to call, which queues what `wrap` makes of its argument.
    pub fn poster<T>(&self, wrap: fn(T) -> Event) -> impl Fn(T) + Send + Sync + use<T> {
        let sender = self.sender.clone();
        move |news| drop(sender.send(wrap(news)))
    }

    pub fn post(&self, event: Event) {
        let _ = self.sender.send(event);
    }

    pub fn next_before(&self, deadline: Instant) -> Option<Event> {
        self.receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()
    }

    pub fn set_starting(&self, is_starting: bool) {
        *self.is_starting.lock().unwrap() = is_starting;
    }

    /// A signal to stop first calls `cancel_start` if the job is starting. No worker starts meanwhile.
    pub fn catch_signals(&self, mut cancel_start: impl FnMut() + Send + 'static) -> Result<()> {
        // Catching SIGXFSZ turns a file size limit into an ordinary failure to write.
        let mut caught = vec![SIGCHLD, SIGTERM, SIGINT, SIGUSR1, SIGXFSZ];
        if !is_ignored(SIGHUP) {
            caught.push(SIGHUP);
        }
        let mut signals = Signals::new(caught)?;
        let sender = self.sender.clone();
        let is_starting = self.is_starting.clone();
        std::thread::spawn(move || {
            for signal in &mut signals {
                let event = match signal {
                    SIGCHLD => Event::ChildEnded,
                    SIGUSR1 => Event::CheckpointSignal,
                    SIGXFSZ => continue,
                    _ => {
                        let is_starting = is_starting.lock().unwrap();
                        if *is_starting {
                            cancel_start();
                        }
                        Event::StopSignal
                    }
                };
                let _ = sender.send(event);
            }
        });
        Ok(())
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
