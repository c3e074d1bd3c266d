//! The S3 server on loopback, and a relay to it that can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

/// A new bucket.
pub struct Bucket {
    pub server: SocketAddr,
    name: String,
}

impl Bucket {
    pub fn create() -> Self {
        let server = std::env::var("CHECKPOINTD_TEST_S3").expect("run .ci/replica");
        let bucket =
            Self { server: server.parse().unwrap(), name: format!("b{:016x}", fastrand::u64(..)) };
        assert!(bucket.server.ip().is_loopback());
        bucket.request("PUT", "", b"");
        bucket
    }

    pub fn url(&self) -> String {
        format!("s3://{}/runs/one", self.name)
    }

    /// In rising order.
    pub fn keys(&self, ending: &str) -> Vec<String> {
        let listing = String::from_utf8(self.request("GET", "?list-type=2", b"")).unwrap();
        let keys = listing.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap());
        keys.filter(|key| key.ends_with(ending)).map(String::from).collect()
    }

    pub fn damage(&self, key: &str) {
        let mut bytes = self.request("GET", &format!("/{key}"), b"");
        bytes[100] ^= 1;
        self.put(key, &bytes);
    }

    /// Deletes an object, and returns its bytes.
    pub fn take(&self, key: &str) -> Vec<u8> {
        let bytes = self.request("GET", &format!("/{key}"), b"");
        self.request("DELETE", &format!("/{key}"), b"");
        bytes
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        self.request("PUT", &format!("/{key}"), bytes);
    }

    fn request(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        let mut stream = TcpStream::connect(self.server).unwrap();
        // moto checks no signature, and tells the service by the credential's scope.
        let header = format!(
            "{method} /{}{path} HTTP/1.0\r\nHost: {}\r\nContent-Length: {}\r\n\
             Authorization: AWS4-HMAC-SHA256 Credential=dummy/20200101/us-east-1/s3/aws4_request\r\n\r\n",
            self.name,
            self.server,
            body.len()
        );
        stream.write_all(&[header.as_bytes(), body].concat()).unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        assert!(matches!(&reply[9..12], b"200" | b"204"), "{}", reply.escape_ascii());
        reply.split_off(reply.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4)
    }
}

#[derive(Default)]
struct Valve {
    /// How many more bytes may go to the server. Below 0 every connection is dropped.
    allowance: AtomicI64,
    /// Connections stay open, and nothing moves.
    stalled: AtomicBool,
}

/// Relays connections to the server.
pub struct Relay {
    address: SocketAddr,
    valve: Arc<Valve>,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        Self::listen(Some(server))
    }

    #[cfg(not(feature = "s3"))]
    pub fn dead() -> Self {
        Self::listen(None)
    }

    fn listen(server: Option<SocketAddr>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), valve: Arc::default() };
        relay.reconnect();
        let valve = relay.valve.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(server) = server else { continue };
                let server = TcpStream::connect(server).unwrap();
                let valve = valve.clone();
                let from = server.try_clone().unwrap();
                let to = client.try_clone().unwrap();
                thread::spawn(move || copy_bytes(from, to, |_| true));
                thread::spawn(move || copy_bytes(client, server, |size| valve.passes(size)));
            }
        });
        relay
    }

    /// Gives a program this endpoint and dummy keys, so that it looks for neither elsewhere.
    pub fn configure(&self, command: &mut Command) {
        for (name, _) in std::env::vars_os() {
            let upper = name.to_string_lossy().to_uppercase();
            if upper.starts_with("AWS_") || upper.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        command.env("AWS_ENDPOINT_URL", format!("http://{}", self.address));
        command.env("AWS_ACCESS_KEY_ID", "dummy").env("AWS_SECRET_ACCESS_KEY", "dummy-secret");
    }

    pub fn cut_after(&self, bytes: i64) {
        self.valve.allowance.store(bytes, SeqCst);
    }

    pub fn is_cut(&self) -> bool {
        self.valve.allowance.load(SeqCst) < 0
    }

    pub fn stall(&self) {
        self.valve.stalled.store(true, SeqCst);
    }

    /// Returns the bytes that were sent since the last call, if the relay was not cut meanwhile.
    pub fn reconnect(&self) -> i64 {
        let left = self.valve.allowance.swap(i64::MAX, SeqCst);
        self.valve.stalled.store(false, SeqCst);
        i64::MAX.saturating_sub(left)
    }
}

impl Valve {
    fn passes(&self, size: usize) -> bool {
        while self.stalled.load(SeqCst) {
            thread::sleep(Duration::from_millis(5));
        }
        self.allowance.fetch_sub(size as i64, SeqCst) >= size as i64
    }
}

fn copy_bytes(mut from: TcpStream, mut to: TcpStream, passes: impl Fn(usize) -> bool) {
    let mut buffer = [0; 16 << 10];
    let _ = to.set_nodelay(true);
    while let Ok(size @ 1..) = from.read(&mut buffer) {
        if !passes(size) || to.write_all(&buffer[..size]).is_err() {
            break;
        }
    }
    let _ = [from, to].map(|stream| stream.shutdown(Shutdown::Both));
}
