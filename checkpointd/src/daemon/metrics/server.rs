//! A small HTTP server for Prometheus.
//!
//! It looks at the job as any tool does, through the control socket and a reader's seat, so a slow
//! scraper holds up only its own thread.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use job_core::{Directory, control};
use tracing::info;

use super::page;

pub const DEFAULT_PORT: &str = "9464";
const MAX_SCRAPERS: usize = 16;
const MAX_REQUEST: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(5);

/// `HOST:PORT`, or a port on loopback.
#[derive(Clone, Copy, Debug)]
pub struct Address(SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = match text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
            Ok(port) => Some((Ipv4Addr::LOCALHOST, port).into()),
            Err(_) => text.to_socket_addrs().ok().and_then(|mut all| all.next()),
        };
        found.map(Self).ok_or_else(|| {
            format!("--metrics {text:?} is not an address: write a port like 9464, or 0.0.0.0:9464")
        })
    }
}

struct Server {
    directory: Arc<Directory>,
    keys: Vec<String>,
}

/// Serves until the process ends. Of the workers' values, it shows only those of `keys`.
pub fn serve(Address(address): Address, keys: &[String], directory: Arc<Directory>) -> Result<()> {
    let listener = TcpListener::bind(address).with_context(|| {
        format!("cannot serve metrics on {address} (give --metrics another port, or 0 for any)")
    })?;
    info!("metrics are at http://{}/metrics", listener.local_addr()?);
    let server = Arc::new(Server { directory, keys: keys.into() });
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            match stream {
                Ok(stream) if Arc::strong_count(&server) <= MAX_SCRAPERS => {
                    let server = server.clone();
                    let _ = std::thread::Builder::new().spawn(move || server.answer(stream));
                }
                Ok(_one_too_many) => {}
                // Out of descriptors, most likely.
                Err(_) => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    });
    Ok(())
}

impl Server {
    fn answer(&self, mut stream: TcpStream) -> io::Result<()> {
        let request = read_request(&mut stream)?;
        let request = request.as_ref().map(|(method, path)| (&method[..], &path[..]));
        let (status, body) = match request {
            Some(("GET" | "HEAD", "/metrics")) => match control::status(&self.directory) {
                Ok(Some(status)) => ("200 OK", page::render(&status, &self.directory, &self.keys)),
                _ => ("503 Service Unavailable", "The daemon does not answer\n".into()),
            },
            Some(("GET" | "HEAD", _)) => ("404 Not Found", "Try /metrics\n".into()),
            Some(_) => ("501 Not Implemented", "Try GET /metrics\n".into()),
            None => ("400 Bad Request", "Try GET /metrics\n".into()),
        };
        let reply = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if matches!(request, Some(("HEAD", _))) { "" } else { &body }
        );
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.write_all(reply.as_bytes())
    }
}

/// The method, and the path without its query. `None` if the request is malformed or too long.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut buffer = [0; MAX_REQUEST];
    let mut len = 0;
    let began = Instant::now();
    loop {
        // A timeout of zero is an error, which ends a request that only trickles in.
        stream.set_read_timeout(Some(PATIENCE.saturating_sub(began.elapsed())))?;
        let more = stream.read(&mut buffer[len..])?;
        len += more;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..len]) {
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request.method.map(Into::into).zip(path.map(Into::into)));
            }
            Ok(httparse::Status::Partial) if more > 0 && len < MAX_REQUEST => {}
            _ => return Ok(None),
        }
    }
}
