//! An HTTP proxy in front of the S3 server, which spoils chosen requests and passes on the rest.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

/// The requests that a replica takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    List,
    GetHead,
    GetRange,
    PutPack,
    PutManifest,
    ConditionalPut,
    Delete,
}

impl Request {
    pub const ALL: [Self; 7] = [
        Self::List,
        Self::GetHead,
        Self::GetRange,
        Self::PutPack,
        Self::PutManifest,
        Self::ConditionalPut,
        Self::Delete,
    ];

    fn of(header: &str) -> Self {
        let mut words = header.split(' ');
        let method = words.next().unwrap();
        let path = words.next().unwrap();
        match method {
            "GET" if path.contains("list-type") => Self::List,
            "GET" if path.ends_with(".head") => Self::GetHead,
            "GET" => Self::GetRange,
            "PUT" if field(header, "if-none-match").is_some() => Self::ConditionalPut,
            "PUT" if path.ends_with(".pack") => Self::PutPack,
            "PUT" => Self::PutManifest,
            "POST" => Self::Delete,
            _ => panic!("an unknown request: {header}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Nothing is read after the header, and the connection stays open.
    StalledRequest,
    /// The request takes effect, and its answer stops half-way on a connection that stays open.
    StalledAnswer,
    /// The request takes effect, and the connection is closed without an answer.
    LostAnswer,
    /// The request has no effect, and gets this status and this code of S3.
    Refused(u16, &'static str),
    /// The request's body is taken at about 4 MiB a second.
    Slow,
}

#[derive(Default)]
struct Plan {
    /// Each entry spoils one request.
    faults: Vec<(Request, Fault)>,
    stalled: Vec<TcpStream>,
}

pub struct Proxy {
    pub address: SocketAddr,
    plan: Arc<Mutex<Plan>>,
}

impl Proxy {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), plan: Arc::default() };
        let plan = proxy.plan.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let plan = plan.clone();
                thread::spawn(move || serve(client, server, &plan));
            }
        });
        proxy
    }

    /// Spoils the next `count` requests of a kind.
    pub fn spoil(&self, request: Request, fault: Fault, count: usize) {
        self.plan.lock().unwrap().faults.extend(vec![(request, fault); count]);
    }

    /// The faults that no request has met yet.
    pub fn faults_left(&self) -> Vec<(Request, Fault)> {
        self.plan.lock().unwrap().faults.clone()
    }
}

impl Plan {
    fn take_fault(&mut self, request: Request) -> Option<Fault> {
        let index = self.faults.iter().position(|(kind, _)| *kind == request)?;
        Some(self.faults.remove(index).1)
    }
}

/// One request, since the server closes each connection after its answer.
fn serve(mut client: TcpStream, server: SocketAddr, plan: &Mutex<Plan>) -> io::Result<()> {
    let mut reader = BufReader::new(client.try_clone()?);
    let header = read_header(&mut reader)?;
    let fault = plan.lock().unwrap().take_fault(Request::of(&header));
    if fault == Some(Fault::StalledRequest) {
        plan.lock().unwrap().stalled.push(client);
        return Ok(());
    }

    let length = field(&header, "content-length").map_or(0, |length| length.parse().unwrap());
    let mut body = vec![0; length];
    for piece in body.chunks_mut(64 << 10) {
        reader.read_exact(piece)?;
        if fault == Some(Fault::Slow) {
            thread::sleep(Duration::from_millis(16));
        }
    }
    if let Some(Fault::Refused(status, code)) = fault {
        return client.write_all(refusal(status, code).as_bytes());
    }

    let answer = ask(server, &header, &body)?;
    match fault {
        Some(Fault::LostAnswer) => {}
        Some(Fault::StalledAnswer) => {
            client.write_all(&answer[..answer.len() / 2])?;
            plan.lock().unwrap().stalled.push(client);
        }
        _ => client.write_all(&answer)?,
    }
    Ok(())
}

fn read_header(reader: &mut impl BufRead) -> io::Result<String> {
    let mut header = String::new();
    while !header.ends_with("\r\n\r\n") {
        if reader.read_line(&mut header)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(header)
}

fn field<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    header.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

fn ask(server: SocketAddr, header: &str, body: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server)?;
    stream.write_all(header.as_bytes())?;
    stream.write_all(body)?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    Ok(answer)
}

fn refusal(status: u16, code: &str) -> String {
    let body = format!("<Error><Code>{code}</Code><Message>Not now</Message></Error>");
    let length = body.len();
    format!("HTTP/1.1 {status} No\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}")
}
