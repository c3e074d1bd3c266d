//! A TCP connection between two holders of the token.
//!
//! ```text
//! caller → greeting, nonce      daemon → greeting, nonce      caller → proof      daemon → proof
//! ```
//!
//! The proofs, and a key for each direction, are keyed BLAKE3 hashes of both nonces under the token.
//! The daemon proves nothing to a caller that has not. After that, each frame is a length and bytes
//! sealed with ChaCha20-Poly1305, whose nonce is the frame's number. So a frame cannot be read,
//! changed, replayed or reordered. The fabric's own traffic, keys included, has none of this.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use blake3::{Hash, Hasher, OUT_LEN};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, Nonce, UnboundKey};

use super::Token;

/// Its last byte is the version of all that hosts say to each other.
const GREETING: [u8; 12] = *b"checkpointd\x02";
const HANDSHAKE: Duration = Duration::from_secs(10);
pub(super) const FRAME_BYTES: usize = 64 << 10;

pub struct Channel {
    pub incoming: Incoming,
    pub outgoing: Outgoing,
}

impl Channel {
    /// An error of the kind `PermissionDenied` or `Unsupported` will not go away by itself.
    pub fn dial(address: SocketAddr, token: &Token, patience: Duration) -> io::Result<Self> {
        Self::shake_hands(TcpStream::connect_timeout(&address, patience)?, token, true)
    }

    pub fn accept(stream: TcpStream, token: &Token) -> io::Result<Self> {
        Self::shake_hands(stream, token, false)
    }

    /// Reads and writes go on having a timeout, until [`Channel::set_patience`].
    fn shake_hands(mut stream: TcpStream, token: &Token, calling: bool) -> io::Result<Self> {
        let (deadline, mut ours) = (Instant::now() + HANDSHAKE, [0; 32]);
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(HANDSHAKE))?;
        getrandom::fill(&mut ours).map_err(|cause| io::Error::other(cause.to_string()))?;
        stream.write_all(&[&GREETING[..], &ours].concat())?;
        check_greeting(read_before(&stream, deadline)?)?;
        let theirs: [u8; 32] = read_before(&stream, deadline)?;

        let nonces = if calling { [ours, theirs] } else { [theirs, ours] };
        let derive = |side: &str, purpose: &str| {
            let mut hasher = Hasher::new_keyed(&token.key);
            hasher.update(nonces.as_flattened()).update(side.as_bytes()).update(purpose.as_bytes());
            hasher.finalize()
        };
        let (us, them) = if calling { ("caller", "daemon") } else { ("daemon", "caller") };
        let proof = derive(us, "proof");
        if calling {
            stream.write_all(proof.as_bytes())?;
        }
        // Hashes compare in constant time.
        let is_proven = Hash::from(read_before(&stream, deadline)?) == derive(them, "proof");
        if !calling {
            stream.write_all(if is_proven { proof.as_bytes() } else { &[0; OUT_LEN] })?;
        }
        if !is_proven {
            let message = "its token differs from ours: copy the same --token-file to every host";
            return Err(io::Error::new(ErrorKind::PermissionDenied, message));
        }

        let stream = Arc::new(stream);
        let direction = |side| Direction::new(stream.clone(), derive(side, "cipher"));
        let incoming = Incoming { direction: direction(them), frame: io::Cursor::default() };
        Ok(Self { incoming, outgoing: Outgoing(direction(us)) })
    }

    pub fn stream(&self) -> &Arc<TcpStream> {
        &self.outgoing.0.stream
    }

    pub fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        self.stream().set_read_timeout(patience).and(self.stream().set_write_timeout(patience))
    }
}

/// Wakes every thread that waits on a connection, with an error.
pub fn hang_up(stream: &TcpStream) {
    let _ = stream.shutdown(Shutdown::Both);
}

fn check_greeting(greeting: [u8; GREETING.len()]) -> io::Result<()> {
    let ([name @ .., theirs], [expected @ .., ours]) = (greeting, GREETING);
    let problem = match (name == expected, theirs == ours) {
        (true, true) => return Ok(()),
        (true, false) => {
            format!("it speaks version {theirs}, and we {ours}: run the same release on every host")
        }
        (false, _) => "it is not checkpointd: check the address and the port".into(),
    };
    Err(io::Error::new(ErrorKind::Unsupported, problem))
}

/// A peer that sends a byte at a time gets no longer than any other.
fn read_before<const N: usize>(mut stream: &TcpStream, deadline: Instant) -> io::Result<[u8; N]> {
    let (mut bytes, mut filled) = ([0; N], 0);
    while filled < N {
        let left = deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
        stream.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        match stream.read(&mut bytes[filled..]) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => filled += count,
            Err(error)
                if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            Err(error) => return Err(error),
        }
    }
    stream.set_read_timeout(Some(HANDSHAKE)).map(|()| bytes)
}

struct Direction {
    stream: Arc<TcpStream>,
    key: LessSafeKey,
    frames: u64,
}

impl Direction {
    fn new(stream: Arc<TcpStream>, key: Hash) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, key.as_bytes()).expect("it has 32 bytes");
        Self { stream, key: LessSafeKey::new(key), frames: 0 }
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; _];
        nonce[..8].copy_from_slice(&self.frames.to_le_bytes());
        self.frames += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

/// A read with room for a whole frame leaves nothing buffered, so the socket can be polled.
pub struct Incoming {
    direction: Direction,
    frame: io::Cursor<Vec<u8>>,
}

impl Incoming {
    fn next_frame(&mut self) -> io::Result<Vec<u8>> {
        let forged = || io::Error::new(ErrorKind::InvalidData, "a message was changed on its way");
        let (mut stream, mut len) = (&*self.direction.stream, [0; 4]);
        stream.read_exact(&mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        if !(1..=FRAME_BYTES).contains(&len) {
            return Err(forged());
        }
        let mut frame = vec![0; len + MAX_TAG_LEN];
        stream.read_exact(&mut frame)?;
        let nonce = self.direction.next_nonce();
        self.direction.key.open_in_place(nonce, Aad::empty(), &mut frame).map_err(|_| forged())?;
        frame.truncate(len);
        Ok(frame)
    }
}

impl Read for Incoming {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.frame.position() == self.frame.get_ref().len() as u64 {
            self.frame = io::Cursor::new(self.next_frame()?);
        }
        self.frame.read(into)
    }
}

pub struct Outgoing(Direction);

impl Write for Outgoing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(FRAME_BYTES);
        let mut frame = Vec::with_capacity(4 + len + MAX_TAG_LEN);
        frame.extend_from_slice(&(len as u32).to_le_bytes());
        frame.extend_from_slice(&bytes[..len]);
        let nonce = self.0.next_nonce();
        let tag = self.0.key.seal_in_place_separate_tag(nonce, Aad::empty(), &mut frame[4..]);
        frame.extend_from_slice(tag.expect("a frame is short").as_ref());
        (&*self.0.stream).write_all(&frame).map(|()| len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Channel {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.incoming.read(into)
    }
}

impl Write for Channel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.outgoing.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream().as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    fn connected() -> [TcpStream; 2] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        [TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0]
    }

    fn direction(stream: TcpStream) -> Direction {
        Direction::new(Arc::new(stream), Hash::from([7; 32]))
    }

    #[test]
    fn a_frame_that_is_changed_replayed_or_out_of_turn_is_refused() {
        let ([near, mut far], mut wire) = (connected(), Vec::new());
        let mut outgoing = Outgoing(direction(near));
        outgoing.write_all(b"one").and_then(|()| outgoing.write_all(b"two")).unwrap();
        drop(outgoing);
        far.read_to_end(&mut wire).unwrap();
        let receive = |wire: &[u8]| {
            let ([mut near, far], mut text) = (connected(), [0; 6]);
            near.write_all(wire).unwrap();
            let mut incoming = Incoming { direction: direction(far), frame: io::Cursor::default() };
            incoming.read_exact(&mut text).map(|()| text).map_err(|error| error.kind())
        };
        assert_eq!(receive(&wire), Ok(*b"onetwo"));

        let ((one, two), mut changed) = (wire.split_at(wire.len() / 2), wire.clone());
        changed[4] ^= 1;
        for forged in [changed, [one, one].concat(), [two, one].concat()] {
            assert_eq!(receive(&forged), Err(ErrorKind::InvalidData));
        }
    }
}
