//! The port of `--listen`. Each connection gets a thread, so no host can delay another.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use job_core::control::{self, Reply, Request};
use job_core::{Directory, JobSegment};
use shm_registers::fabric::{Provider, Target};
use tracing::{info, warn};

use super::channel::{Channel, hang_up};
use super::host::Host;
use super::link::{self, Order, Purpose, Welcome};
use super::sessions::Fabric;
use super::token::Token;
use super::tunnel;
use crate::exit::Exit;
use crate::supervise::{Report, Start};

/// Further callers wait in the kernel's queue, so strangers can take only so much.
const MOST_HANDSHAKES: usize = 256;
/// How long hosts get to hear that the job has ended.
const FAREWELL: Duration = Duration::from_secs(1);

/// What `--listen` and the settings around it come to.
#[derive(Clone, Debug)]
pub struct Listening {
    pub address: SocketAddr,
    /// Ranks from this one up run on other hosts.
    pub local: usize,
    pub token: Token,
    pub provider: Provider,
    /// How long a host may be silent.
    pub patience: Duration,
}

pub enum HubNews {
    /// With room for that many workers.
    Joined(Arc<Host>, usize),
    Report(Start, Report),
    /// All of its processes are fenced by now.
    Lost(Arc<Host>),
}

pub struct Hub {
    pub address: SocketAddr,
    port: Arc<Port>,
}

struct Port {
    listening: Listening,
    welcome: Welcome,
    directory: Arc<Directory>,
    tell: Box<dyn Fn(HubNews) + Send + Sync>,
    links: Mutex<Links>,
}

#[derive(Default)]
struct Links {
    hosts: HashMap<u64, Arc<Host>>,
    ended: Option<Exit>,
}

impl Hub {
    pub fn listen(
        listening: Listening,
        (workers, grace): (usize, Duration),
        directory: Arc<Directory>,
        tell: impl Fn(HubNews) + Send + Sync + 'static,
    ) -> Result<Self> {
        let Listening { address, local, provider, patience, .. } = listening;
        let listener =
            TcpListener::bind(address).with_context(|| format!("cannot --listen on {address}"))?;
        let address = listener.local_addr()?;
        if !address.ip().is_unspecified() {
            Target::probe(provider, address.ip())?;
        }
        listening.token.warn_if_exposed();
        let remote = workers - local;
        info!(
            "listening on {address} for `checkpointd join` to bring {remote} of the {workers} workers"
        );
        let welcome = Welcome { host: 0, workers, patience, grace };
        let links = Mutex::default();
        let port = Arc::new(Port { listening, welcome, directory, tell: Box::new(tell), links });
        let accepting = port.clone();
        std::thread::spawn(move || accepting.accept_all(&listener));
        Ok(Self { address, port })
    }

    /// Lets every host that has joined read a new run's segment.
    pub fn show(&self, segment: &Arc<JobSegment>) {
        for host in self.port.links.lock().unwrap().hosts.values() {
            host.show(segment);
        }
    }

    /// Tells every host how the job has ended, and closes all endpoints: libfabric tidies up as the
    /// process exits, and no thread may be inside it then.
    pub fn dismiss(self, exit: Exit) {
        let links = || self.port.links.lock().unwrap();
        let began = Instant::now();
        links().ended = Some(exit);
        links().hosts.values().for_each(|host| host.order(Order::End(exit)));
        while !links().hosts.is_empty() {
            if began.elapsed() > FAREWELL {
                links().hosts.values().for_each(|host| hang_up(&host.link));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Port {
    fn accept_all(self: Arc<Self>, listener: &TcpListener) {
        let handshakes = Arc::new(());
        loop {
            let has_room = Arc::strong_count(&handshakes) <= MOST_HANDSHAKES;
            let Some(Ok((stream, peer))) = has_room.then(|| listener.accept()) else {
                std::thread::sleep(Duration::from_millis(10));
                continue;
            };
            let port = self.clone();
            let counted = handshakes.clone();
            let _ = std::thread::Builder::new().spawn(move || port.answer(stream, peer, counted));
        }
    }

    fn answer(&self, stream: TcpStream, peer: SocketAddr, counted: Arc<()>) -> io::Result<()> {
        let address = peer.ip().to_canonical();
        let mut channel = Channel::accept(stream, &self.listening.token).inspect_err(|cause| {
            if matches!(cause.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported)
            {
                warn!("refused {address}: {cause}");
            }
        })?;
        drop(counted);
        match control::receive(&mut channel)? {
            Purpose::Join { name, room } => {
                let is_plain = |c: &char| c.is_ascii_alphanumeric() || "-._".contains(*c);
                let name: String = name.chars().filter(is_plain).take(64).collect();
                self.keep_link(channel, format!("{name} ({address})"), room)
            }
            Purpose::Tunnel { host } => {
                let host = self.links.lock().unwrap().hosts.get(&host).cloned();
                host.map_or(Ok(()), |host| self.serve_tunnel(&host, channel))
            }
        }
    }

    fn keep_link(&self, mut channel: Channel, name: String, room: usize) -> io::Result<()> {
        let id = getrandom::u64().map_err(|cause| io::Error::other(cause.to_string()))?;
        let (orders, outbox) = mpsc::channel();
        let host = Arc::new(Host::new(name, channel.stream().clone(), orders));
        control::send(&mut channel, &Welcome { host: id, ..self.welcome })?;
        let mut links = self.links.lock().unwrap();
        links.hosts.insert(id, host.clone());
        links.ended.inspect(|&exit| host.order(Order::End(exit)));
        drop(links);
        info!(host = host.name, room, "a host has joined");
        self.tell(HubNews::Joined(host.clone(), room));

        let hear = |(start, report)| self.tell(HubNews::Report(start, report));
        let why = link::converse(channel, self.listening.patience, outbox, hear);

        host.tunnels.close();
        while host.tunnels.any(|_| true) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut links = self.links.lock().unwrap();
        links.hosts.remove(&id);
        if links.ended.is_none() {
            warn!(host = host.name, "lost a host, and fenced its workers: {why}");
            self.tell(HubNews::Lost(host));
        }
        Ok(())
    }

    fn serve_tunnel(&self, host: &Host, mut channel: Channel) -> io::Result<()> {
        match control::receive(&mut channel)? {
            Request::Session(opening) => {
                let Listening { provider, patience, .. } = self.listening;
                let own = channel.stream().local_addr()?.ip().to_canonical();
                host.serve(
                    &self.directory,
                    &mut channel,
                    opening,
                    Fabric { provider, host: own, patience },
                )
            }
            Request::Hold { .. } | Request::Borrow { .. } => control::send(
                channel,
                &Reply::Failed("this works only on the daemon's host".into()),
            ),
            request => {
                host.tunnels.add(&channel, None)?;
                let local = control::tell(&self.directory, &request).map_err(io::Error::other)?;
                local.map_or(Ok(()), |local| tunnel::carry(&mut channel, &local))
            }
        }
    }

    fn tell(&self, news: HubNews) {
        (self.tell)(news);
    }
}
