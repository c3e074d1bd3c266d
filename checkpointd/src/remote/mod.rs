//! Workers on other hosts: the daemon's side, and what it shares with `checkpointd join`.
//!
//! A joined host keeps one *link* to the daemon. The supervisor's orders go down it, reports come
//! up, and silence on it means that the other side is lost. Each connection that a process makes to
//! the host's control socket becomes a *tunnel*, which ends with the link at the latest.

pub mod channel;
mod host;
mod hub;
pub mod link;
mod token;
pub mod tunnel;

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result};
use shm_registers::fabric::Provider;

pub use self::host::{Host, RemoteProcess};
pub use self::hub::{Hub, News};
pub use self::token::Token;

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

/// The addresses that `HOST:PORT` stands for, at least one.
pub fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    let advice = || format!("cannot use the address {address:?}: write it like 10.0.0.1:7400");
    let found: Vec<_> = address.trim().to_socket_addrs().with_context(advice)?.collect();
    Some(found).filter(|found| !found.is_empty()).with_context(advice)
}
