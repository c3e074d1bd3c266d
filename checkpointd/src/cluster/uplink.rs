//! A joined host's connections to the daemon.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use anyhow::{Error, anyhow};
use checkpointer::Client;
use job_core::control::{self, Request};
use tracing::{info, warn};

use super::address::resolve;
use super::channel::Channel;
use super::link::{self, Order, Purpose, Welcome};
use super::token::Token;
use super::tunnel::{self, Tunnels};
use crate::supervise::{Report, Start};

const BETWEEN_CALLS: Duration = Duration::from_millis(200);
/// A new call gets through a link that has healed sooner than TCP's next attempt would.
const CONNECTING: Duration = Duration::from_secs(2);

pub enum UplinkNews {
    Joined(Uplink),
    Order(Order),
    Lost,
    GaveUp(Error),
}

pub struct Caller {
    pub address: String,
    pub token: Token,
    pub room: usize,
    pub retry: Duration,
}

impl Caller {
    /// Starts a thread that joins the job, and joins it again whenever the link is lost.
    pub fn keep_calling(self, tell: impl Fn(UplinkNews) + Send + 'static) {
        std::thread::spawn(move || {
            loop {
                match self.call_until_answered().map(|answered| self.keep_link(answered, &tell)) {
                    Ok(true) => {}
                    Ok(false) => return,
                    Err(cause) => return tell(UplinkNews::GaveUp(cause)),
                }
            }
        });
    }

    fn call_until_answered(&self) -> Result<(Channel, SocketAddr, Welcome), Error> {
        let began = Instant::now();
        let address = &self.address;
        let mut has_warned = false;
        let retry = humantime::format_duration(self.retry);
        loop {
            let cause = match self.call() {
                Ok(answered) => return Ok(answered),
                Err(cause) => cause,
            };
            if is_lasting(&cause) {
                return Err(anyhow!("cannot join {address}: {cause}"));
            } else if began.elapsed() >= self.retry {
                return Err(anyhow!(
                    "no daemon has answered at {address} for {retry} (--retry): {cause}. Start one \
                     there with `checkpointd run --listen`"
                ));
            } else if !has_warned {
                has_warned = true;
                info!("no daemon answers at {address}: {cause}; trying for {retry}");
            }
            std::thread::sleep(BETWEEN_CALLS);
        }
    }

    /// The name is looked up each time, since the job may resume on another machine.
    fn call(&self) -> io::Result<(Channel, SocketAddr, Welcome)> {
        let name = nix::sys::utsname::uname()?.nodename().to_string_lossy().into_owned();
        let purpose = Purpose::Join { name, room: self.room };
        let mut outcome = Err(ErrorKind::NotFound.into());
        for address in resolve(&self.address).map_err(io::Error::other)? {
            outcome = Channel::dial(address, &self.token, CONNECTING).and_then(|mut channel| {
                control::send(&mut channel, &purpose)?;
                control::receive(&mut channel).map(|welcome| (channel, address, welcome))
            });
            if outcome.as_ref().err().is_none_or(is_lasting) {
                break;
            }
        }
        outcome
    }

    /// Returns whether the job goes on.
    fn keep_link(
        &self,
        (channel, address, welcome): (Channel, SocketAddr, Welcome),
        tell: &impl Fn(UplinkNews),
    ) -> bool {
        info!("joined the job of {} workers at {address}", welcome.workers);
        let (reports, outbox) = mpsc::channel();
        let mut goes_on = true;
        let route =
            Route { address, token: self.token.clone(), welcome, tunnels: Tunnels::default() };
        tell(UplinkNews::Joined(Uplink { route: Arc::new(route), reports }));
        let why = link::converse(channel, welcome.patience, outbox, |order| {
            goes_on &= !matches!(order, Order::End(_));
            tell(UplinkNews::Order(order));
        });
        if goes_on {
            warn!("lost the daemon, so the workers here are killed: {why}");
            tell(UplinkNews::Lost);
            std::thread::sleep(BETWEEN_CALLS);
        }
        goes_on
    }
}

fn is_lasting(cause: &io::Error) -> bool {
    cause.raw_os_error().is_none()
        && matches!(cause.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported)
}

/// A link that is up. Dropping it hangs up, on its tunnels too.
pub struct Uplink {
    route: Arc<Route>,
    reports: Sender<(Start, Report)>,
}

struct Route {
    address: SocketAddr,
    token: Token,
    welcome: Welcome,
    tunnels: Tunnels,
}

impl Uplink {
    pub fn welcome(&self) -> Welcome {
        self.route.welcome
    }

    pub fn report(&self, start: Start, report: Report) {
        let _ = self.reports.send((start, report));
    }

    /// Passes a request on, and with it the rest of the connection. A failure hangs up on the client.
    pub fn pass_on(&self, request: Request, client: Client) {
        let route = self.route.clone();
        let _ = std::thread::Builder::new().spawn(move || {
            let mut channel = Channel::dial(route.address, &route.token, route.welcome.patience)?;
            route.tunnels.add(&channel, None)?;
            control::send(&mut channel, &Purpose::Tunnel { host: route.welcome.host })?;
            control::send(&mut channel, &request)?;
            tunnel::carry(&mut channel, &client.0)
        });
    }
}

impl Drop for Uplink {
    fn drop(&mut self) {
        self.route.tunnels.close();
    }
}
