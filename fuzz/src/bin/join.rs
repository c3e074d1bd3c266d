//! Any bytes between a daemon and a joining host: before the token is proven, and after.

#![no_main]

#[allow(dead_code)]
#[path = "../../../checkpointd/src/remote/channel.rs"]
mod channel;
#[allow(dead_code)]
#[path = "../../../checkpointd/src/remote/link.rs"]
mod link;

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::LazyLock;

use job::host::control::receive;
use link::{Order, Purpose, Report, Start, Welcome};

/// Stands in for the daemon's, as does the next.
pub struct Token {
    key: [u8; 32],
}

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Exit {
    Complete,
    Failed,
    BadSettings,
    Stopped,
}

static LISTENER: LazyLock<TcpListener> =
    LazyLock::new(|| TcpListener::bind("127.0.0.1:0").unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let framed = [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    let _ = receive::<Purpose>(&framed[..]);
    let _ = receive::<Welcome>(&framed[..]);
    let _ = receive::<Option<Order>>(&framed[..]);
    let _ = receive::<Option<(Start, Report)>>(&framed[..]);

    // Seldom, since each connection ties up a port for a minute.
    if crc32fast::hash(bytes).is_multiple_of(1024) {
        let mut caller = TcpStream::connect(LISTENER.local_addr().unwrap()).unwrap();
        caller.write_all(&[b"checkpointd\x03", bytes].concat()).unwrap();
        caller.shutdown(Shutdown::Write).unwrap();
        let accepted =
            channel::Channel::accept(LISTENER.accept().unwrap().0, &Token { key: [7; 32] });
        assert!(accepted.is_err(), "a caller without the token got in");
    }
});
