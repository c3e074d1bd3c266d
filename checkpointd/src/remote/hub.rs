//! The port of `--listen`. Each connection gets a thread, so no host can delay another.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use job::host::Directory;
use job::host::control::{self, Reply, Request};
use job::host::remote::Fabric;
use shm_registers::fabric::Target;
use tracing::{info, warn};

use super::channel::{Channel, hang_up};
use super::link::{self, Order, Purpose, Report, Start, Welcome};
use super::{Host, Listening, tunnel};
use crate::Exit;
use crate::events::Event;

/// Further callers wait in the kernel's queue, so strangers can take only so much.
const MOST_HANDSHAKES: usize = 256;
/// How long hosts get to hear that the job has ended.
const FAREWELL: Duration = Duration::from_secs(1);

/// What the supervisor finds here after an [`Event::Remote`].
pub enum News {
    /// With room for that many workers.
    Joined(Arc<Host>, usize),
    Report(Start, Report),
    /// All of its processes are fenced by now.
    Lost(Arc<Host>),
}

pub struct Hub {
    pub address: SocketAddr,
    pub news: Receiver<News>,
    /// The hosts that the supervisor knows, each with its room for more workers.
    pub hosts: Vec<(Arc<Host>, usize)>,
    shared: Arc<Shared>,
}

struct Shared {
    listening: Listening,
    welcome: Welcome,
    directory: Arc<Directory>,
    news: Sender<News>,
    events: Sender<Event>,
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
        events: Sender<Event>,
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
        let ((sender, news), welcome) =
            (mpsc::channel(), Welcome { host: 0, workers, patience, grace });
        let links = Mutex::default();
        let shared =
            Arc::new(Shared { listening, welcome, directory, news: sender, events, links });
        let accepting = shared.clone();
        std::thread::spawn(move || accepting.accept_all(&listener));
        Ok(Self { address, news, hosts: Vec::new(), shared })
    }

    /// Whether any remote process can still write. A fence takes a moment to close.
    pub fn has_writers(&self) -> bool {
        self.hosts.iter().any(|(host, _)| host.tunnels.any(|writes_as| writes_as.is_some()))
    }

    /// Tells every host how the job has ended, and closes all endpoints: libfabric tidies up as the
    /// process exits, and no thread may be inside it then.
    pub fn dismiss(self, exit: Exit) {
        let (links, began) = (|| self.shared.links.lock().unwrap(), Instant::now());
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

impl Shared {
    fn accept_all(self: Arc<Self>, listener: &TcpListener) {
        let handshakes = Arc::new(());
        loop {
            let has_room = Arc::strong_count(&handshakes) <= MOST_HANDSHAKES;
            let Some(Ok((stream, peer))) = has_room.then(|| listener.accept()) else {
                std::thread::sleep(Duration::from_millis(10));
                continue;
            };
            let (shared, counted) = (self.clone(), handshakes.clone());
            let _ = std::thread::Builder::new().spawn(move || shared.answer(stream, peer, counted));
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
        self.tell(News::Joined(host.clone(), room));

        let hear = |(start, report)| self.tell(News::Report(start, report));
        let why = link::converse(channel, self.listening.patience, outbox, hear);

        host.tunnels.close();
        while host.tunnels.any(|_| true) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut links = self.links.lock().unwrap();
        links.hosts.remove(&id);
        if links.ended.is_none() {
            warn!(host = host.name, "lost a host, and fenced its workers: {why}");
            self.tell(News::Lost(host));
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

    fn tell(&self, news: News) {
        let _ = self.news.send(news);
        let _ = self.events.send(Event::Remote);
    }
}
