//! Any bytes between a daemon and a joining host: before the token is proven, and after.

#![no_main]

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::LazyLock;

use checkpointd::fuzzing::{admits, read_link_message};

static LISTENER: LazyLock<TcpListener> =
    LazyLock::new(|| TcpListener::bind("127.0.0.1:0").unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let framed = [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    read_link_message(&framed);

    // Seldom, since each connection ties up a port for a minute.
    if crc32fast::hash(bytes).is_multiple_of(1024) {
        let mut caller = TcpStream::connect(LISTENER.local_addr().unwrap()).unwrap();
        caller.write_all(&[b"checkpointd\x03", bytes].concat()).unwrap();
        caller.shutdown(Shutdown::Write).unwrap();
        let (accepted, _) = LISTENER.accept().unwrap();
        assert!(!admits(accepted, [7; 32]), "a caller without the token got in");
    }
});
