//! The daemon's handles on a joined host, and on a worker there.

use std::collections::HashSet;
use std::io;
use std::net::TcpStream;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};

use job::ErrorKind;
use job::host::remote::{self, Fabric, Opening};
use job::host::{Directory, JobSegment};
use nix::sys::signal::Signal;

use super::channel::Channel;
use super::link::{Order, Start};
use super::tunnel::Tunnels;

pub struct Host {
    /// What it calls itself, and its address.
    pub name: String,
    pub(super) link: Arc<TcpStream>,
    pub(super) tunnels: Tunnels,
    orders: Sender<Order>,
    access: Mutex<Access>,
}

/// What the host's processes may open sessions on.
#[derive(Default)]
struct Access {
    segment: Option<Arc<JobSegment>>,
    ranks: HashSet<usize>,
}

impl Host {
    pub(super) fn new(name: String, link: Arc<TcpStream>, orders: Sender<Order>) -> Self {
        Self { name, link, tunnels: Tunnels::default(), orders, access: Mutex::default() }
    }

    /// An order to a host that is lost needs no answer: the supervisor hears of the loss.
    pub(super) fn order(&self, order: Order) {
        let _ = self.orders.send(order);
    }

    /// Lets the host read a segment, and ends its sessions on any earlier one.
    pub fn show(&self, segment: &Arc<JobSegment>) {
        let mut access = self.access.lock().unwrap();
        if access.segment.as_ref().is_some_and(|shown| Arc::ptr_eq(shown, segment)) {
            return;
        }
        if access.segment.replace(segment.clone()).is_some() {
            self.tunnels.hang_up(|_| true);
        }
        self.order(Order::Job(segment.setup().job));
    }

    pub fn start(self: &Arc<Self>, start: Start) -> RemoteProcess {
        self.access.lock().unwrap().ranks.insert(start.rank);
        self.order(Order::Start(start));
        RemoteProcess { host: self.clone(), start, pid: None, has_members: true }
    }

    pub(super) fn serve(
        &self,
        directory: &Directory,
        channel: &mut Channel,
        opening: Opening,
        fabric: Fabric,
    ) -> io::Result<()> {
        let writes_as = match opening {
            Opening::Writer { rank, .. } => Some(rank),
            Opening::Reader { .. } => None,
        };
        // Under the lock, so that whoever takes the rank away finds this tunnel.
        let access = self.access.lock().unwrap();
        self.tunnels.add(channel, writes_as)?;
        let foreign = writes_as.filter(|rank| !access.ranks.contains(rank));
        let segment = access.segment.clone();
        drop(access);
        let (kind, why) = match (segment, foreign) {
            (Some(segment), None) => {
                return remote::serve(directory, &segment, opening, fabric, channel);
            }
            (_, Some(rank)) => {
                (ErrorKind::NotOwner, format!("rank {rank} does not run on this host now"))
            }
            (None, _) => (ErrorKind::NoDaemon, "the job is starting: try again".into()),
        };
        remote::refuse(channel, job::Error::new(kind, why))
    }
}

/// One start of a worker on a host. Dropping it begins its fence, and has the host kill it.
pub struct RemoteProcess {
    host: Arc<Host>,
    pub start: Start,
    /// On its host.
    pub pid: Option<u32>,
    pub has_members: bool,
}

impl RemoteProcess {
    pub fn signal(&self, signal: Signal) {
        self.host.order(Order::Signal(self.start, signal as i32));
    }
}

impl Drop for RemoteProcess {
    fn drop(&mut self) {
        let (rank, mut access) = (self.start.rank, self.host.access.lock().unwrap());
        access.ranks.remove(&rank);
        self.host.tunnels.hang_up(|writes_as| writes_as == Some(rank));
        self.host.order(Order::Release(self.start));
    }
}
