//! Addresses as people write them.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};

/// The addresses that `HOST:PORT` stands for, at least one.
pub fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    let advice = || format!("cannot use the address {address:?}: write it like 10.0.0.1:7400");
    let found: Vec<_> = address.trim().to_socket_addrs().with_context(advice)?.collect();
    Some(found).filter(|found| !found.is_empty()).with_context(advice)
}
