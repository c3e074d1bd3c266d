//! The daemon's handle on a joined host.

use std::collections::HashSet;
use std::io;
use std::net::TcpStream;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};

use job_core::control::Opening;
use job_core::{Directory, ErrorKind, JobSegment};
use nix::sys::signal::Signal;

use super::channel::Channel;
use super::link::Order;
use super::sessions::{self, Fabric};
use super::tunnel::Tunnels;
use crate::supervise::{Report, Site, Start};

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
                return sessions::serve(directory, &segment, opening, fabric, channel);
            }
            (_, Some(rank)) => {
                (ErrorKind::NotOwner, format!("rank {rank} does not run on this host now"))
            }
            (None, _) => (ErrorKind::NoDaemon, "the job is starting: try again".into()),
        };
        sessions::refuse(channel, job::Error::new(kind, why))
    }
}

impl Site for Host {
    fn remote_name(&self) -> Option<&str> {
        Some(&self.name)
    }

    fn start(&self, start: Start) -> Option<Report> {
        self.access.lock().unwrap().ranks.insert(start.rank);
        self.order(Order::Start(start));
        None
    }

    fn signal(&self, start: Start, signal: Signal) {
        self.order(Order::Signal(start, signal as i32));
    }

    /// Also begins the worker's fence.
    fn release(&self, start: Start) {
        let mut access = self.access.lock().unwrap();
        access.ranks.remove(&start.rank);
        self.tunnels.hang_up(|writes_as| writes_as == Some(start.rank));
        self.order(Order::Release(start));
    }

    fn has_remote_writers(&self) -> bool {
        self.tunnels.any(|writes_as| writes_as.is_some())
    }
}
