//! Ways into the parsers, for the fuzz targets.

use std::net::TcpStream;

use job_core::control::receive;

pub use crate::cli::configure_offline;
use crate::cluster::{Channel, Order, Purpose, Token, Welcome};
use crate::supervise::{Report, Start};

/// Reads a message as each kind that hosts send each other.
pub fn read_link_message(framed: &[u8]) {
    let _ = receive::<Purpose>(framed);
    let _ = receive::<Welcome>(framed);
    let _ = receive::<Option<Order>>(framed);
    let _ = receive::<Option<(Start, Report)>>(framed);
}

/// Whether a caller gets through the handshake of a daemon whose token has this key.
pub fn admits(caller: TcpStream, key: [u8; 32]) -> bool {
    Channel::accept(caller, &Token::with_key(key)).is_ok()
}
