//! A TCP connection between two holders of the token, secured with [Noise](https://noiseprotocol.org/noise.html).
//!
//! ```text
//! both     greeting         in the clear, and Noise's prologue
//! daemon   e                the first message of NNpsk2
//! caller   e, ee, psk       the second, which proves that the caller has the token
//! daemon   an empty frame   which proves that the daemon has it; or zeros, to refuse
//! ```
//!
//! The daemon is Noise's initiator, although it answers the call. So the caller's proof depends on
//! a key that the daemon has just made, and a recorded one is useless. Nor does the daemon send
//! anything that depends on the token to a caller that has not proved it.
//!
//! After that, each frame is a length and a Noise transport message. It cannot be read, changed,
//! replayed or reordered. The fabric's own traffic, keys included, has none of this.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState, StatelessTransportState};

use super::token::Token;

/// Its last byte is the version of all that hosts say to each other.
const GREETING: [u8; 12] = *b"checkpointd\x03";
const NOISE_PROTOCOL: &str = "Noise_NNpsk2_25519_ChaChaPoly_SHA256";
/// The 2 of `psk2`.
const TOKEN_POSITION: u8 = 2;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

const TAG_BYTES: usize = 16;
/// An ephemeral public key, and the tag of an empty payload.
const HANDSHAKE_MESSAGE_BYTES: usize = 32 + TAG_BYTES;
const LENGTH_BYTES: usize = size_of::<u16>();
/// The most that one Noise message carries.
pub(super) const FRAME_BYTES: usize = u16::MAX as usize - TAG_BYTES;

pub struct Channel {
    pub incoming: Incoming,
    pub outgoing: Outgoing,
}

impl Channel {
    /// An error of the kind `PermissionDenied` or `Unsupported` will not go away by itself.
    pub fn dial(address: SocketAddr, token: &Token, patience: Duration) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, patience)?;
        let deadline = exchange_greetings(&stream)?;
        let mut handshake =
            noise(token).and_then(Builder::build_responder).map_err(noise_failed)?;

        let challenge: [u8; HANDSHAKE_MESSAGE_BYTES] = read_before(&stream, deadline)?;
        handshake.read_message(&challenge, &mut []).map_err(|_| wrong_token())?;
        send_handshake_message(&stream, &mut handshake)?;

        let mut channel = Self::after_handshake(stream, handshake)?;
        let proof: [u8; TAG_BYTES] = read_before(channel.stream(), deadline)?;
        channel.incoming.direction.decrypt(&proof, &mut []).map_err(|_| wrong_token())?;
        Ok(channel)
    }

    pub fn accept(stream: TcpStream, token: &Token) -> io::Result<Self> {
        let deadline = exchange_greetings(&stream)?;
        let mut handshake =
            noise(token).and_then(Builder::build_initiator).map_err(noise_failed)?;

        send_handshake_message(&stream, &mut handshake)?;
        let answer: [u8; HANDSHAKE_MESSAGE_BYTES] = read_before(&stream, deadline)?;
        if handshake.read_message(&answer, &mut []).is_err() {
            // Hanging up in silence would look like a daemon that is restarting.
            (&stream).write_all(&[0; TAG_BYTES])?;
            return Err(wrong_token());
        }

        let mut channel = Self::after_handshake(stream, handshake)?;
        let mut proof = [0; TAG_BYTES];
        channel.outgoing.0.encrypt(&[], &mut proof).map_err(noise_failed)?;
        channel.stream().as_ref().write_all(&proof)?;
        Ok(channel)
    }

    /// Reads and writes go on having a timeout, until [`Channel::set_patience`].
    fn after_handshake(stream: TcpStream, handshake: HandshakeState) -> io::Result<Self> {
        // Each direction counts its own frames, so that two threads need no lock.
        let keys = handshake.into_stateless_transport_mode().map_err(noise_failed)?;
        let direction = Direction { stream: Arc::new(stream), keys: Arc::new(keys), frames: 0 };
        let incoming = Incoming { direction: direction.clone(), frame: io::Cursor::default() };
        Ok(Self { incoming, outgoing: Outgoing(direction) })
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

/// Returns when the rest of the handshake must be over.
fn exchange_greetings(mut stream: &TcpStream) -> io::Result<Instant> {
    let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(HANDSHAKE_TIMEOUT))?;
    stream.write_all(&GREETING)?;
    check_greeting(read_before(stream, deadline)?)?;
    Ok(deadline)
}

fn check_greeting(greeting: [u8; GREETING.len()]) -> io::Result<()> {
    let [name @ .., theirs] = greeting;
    let [expected @ .., ours] = GREETING;
    let problem = match (name == expected, theirs == ours) {
        (true, true) => return Ok(()),
        (true, false) => {
            format!("it speaks version {theirs}, and we {ours}: run the same release on every host")
        }
        (false, _) => "it is not checkpointd: check the address and the port".into(),
    };
    Err(io::Error::new(ErrorKind::Unsupported, problem))
}

fn noise(token: &Token) -> Result<Builder<'_>, snow::Error> {
    // ring has the faster cipher, but no X25519 that snow can use.
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    Builder::with_resolver(NOISE_PROTOCOL.parse()?, Box::new(resolver))
        .prologue(&GREETING)?
        .psk(TOKEN_POSITION, &token.key)
}

fn send_handshake_message(
    mut stream: &TcpStream,
    handshake: &mut HandshakeState,
) -> io::Result<()> {
    let mut message = [0; HANDSHAKE_MESSAGE_BYTES];
    handshake.write_message(&[], &mut message).map_err(noise_failed)?;
    stream.write_all(&message)
}

fn wrong_token() -> io::Error {
    let message = "its token differs from ours: copy the same --token-file to every host";
    io::Error::new(ErrorKind::PermissionDenied, message)
}

fn noise_failed(cause: snow::Error) -> io::Error {
    io::Error::other(format!("cannot encrypt the connection: {cause}"))
}

/// A peer that sends a byte at a time gets no longer than any other.
fn read_before<const N: usize>(mut stream: &TcpStream, deadline: Instant) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    let mut filled = 0;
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
    stream.set_read_timeout(Some(HANDSHAKE_TIMEOUT))?;
    Ok(bytes)
}

#[derive(Clone)]
struct Direction {
    stream: Arc<TcpStream>,
    keys: Arc<StatelessTransportState>,
    /// The nonce of the next frame.
    frames: u64,
}

impl Direction {
    fn encrypt(&mut self, plain: &[u8], message: &mut [u8]) -> Result<usize, snow::Error> {
        let len = self.keys.write_message(self.frames, plain, message)?;
        self.frames += 1;
        Ok(len)
    }

    fn decrypt(&mut self, message: &[u8], plain: &mut [u8]) -> Result<usize, snow::Error> {
        let len = self.keys.read_message(self.frames, message, plain)?;
        self.frames += 1;
        Ok(len)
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
        let mut stream = &*self.direction.stream;
        let mut length = [0; LENGTH_BYTES];
        stream.read_exact(&mut length)?;
        let length = usize::from(u16::from_be_bytes(length));
        // An empty frame would read as the end of the stream.
        if length <= TAG_BYTES {
            return Err(forged());
        }
        let mut message = vec![0; length];
        stream.read_exact(&mut message)?;
        // With room for the tag too, snow saves a copy.
        let mut frame = vec![0; length];
        let len = self.direction.decrypt(&message, &mut frame).map_err(|_| forged())?;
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
        if bytes.is_empty() {
            return Ok(0);
        }
        let plain = &bytes[..bytes.len().min(FRAME_BYTES)];
        let mut frame = vec![0; LENGTH_BYTES + plain.len() + TAG_BYTES];
        let length = self.0.encrypt(plain, &mut frame[LENGTH_BYTES..]).map_err(noise_failed)?;
        frame[..LENGTH_BYTES].copy_from_slice(&(length as u16).to_be_bytes());
        self.0.stream.as_ref().write_all(&frame)?;
        Ok(plain.len())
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
    use std::thread;

    use super::*;

    fn token(byte: u8) -> Token {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, [byte; 32]).unwrap();
        Token::read(file.path()).unwrap()
    }

    fn listener() -> TcpListener {
        TcpListener::bind("127.0.0.1:0").unwrap()
    }

    fn connected() -> [TcpStream; 2] {
        let listener = listener();
        [TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0]
    }

    /// The caller's end, and the daemon's.
    fn shake_hands(callers: Token, daemons: Token) -> [io::Result<Channel>; 2] {
        let listener = listener();
        let address = listener.local_addr().unwrap();
        let caller = thread::spawn(move || Channel::dial(address, &callers, HANDSHAKE_TIMEOUT));
        let daemon = Channel::accept(listener.accept().unwrap().0, &daemons);
        [caller.join().unwrap(), daemon]
    }

    fn channels() -> [Channel; 2] {
        shake_hands(token(b'a'), token(b'a')).map(Result::unwrap)
    }

    #[test]
    fn both_ends_learn_that_their_tokens_differ() {
        for end in shake_hands(token(b'a'), token(b'b')) {
            assert_eq!(end.err().unwrap().kind(), ErrorKind::PermissionDenied);
        }
    }

    #[test]
    fn bytes_of_any_number_cross_in_both_directions() {
        let [mut caller, mut daemon] = channels();
        for len in [0, 1, FRAME_BYTES, FRAME_BYTES + 1, 5 * FRAME_BYTES] {
            let sent: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
            let mut echoed = vec![0; len];
            thread::scope(|scope| {
                scope.spawn(|| {
                    let mut received = vec![0; len];
                    daemon.read_exact(&mut received).unwrap();
                    daemon.write_all(&received).unwrap();
                });
                assert_eq!(caller.write(&[]).unwrap(), 0);
                caller.write_all(&sent).unwrap();
                caller.read_exact(&mut echoed).unwrap();
            });
            assert!(echoed == sent, "{len} bytes");
        }
    }

    #[test]
    fn a_replayed_handshake_is_refused() {
        let listener = listener();
        let address = listener.local_addr().unwrap();
        let caller = thread::spawn(move || Channel::dial(address, &token(b'a'), HANDSHAKE_TIMEOUT));
        let to_caller = listener.accept().unwrap().0;
        let [to_daemon, accepted] = connected();
        let daemon = thread::spawn(move || Channel::accept(accepted, &token(b'a')));
        let pass_on = |len, mut from: &TcpStream, mut to: &TcpStream| {
            let mut bytes = vec![0; len];
            from.read_exact(&mut bytes).unwrap();
            to.write_all(&bytes).unwrap();
            bytes
        };
        let mut recording = pass_on(GREETING.len(), &to_caller, &to_daemon);
        pass_on(GREETING.len() + HANDSHAKE_MESSAGE_BYTES, &to_daemon, &to_caller);
        recording.extend(pass_on(HANDSHAKE_MESSAGE_BYTES, &to_caller, &to_daemon));
        pass_on(TAG_BYTES, &to_daemon, &to_caller);
        assert!(caller.join().unwrap().is_ok());
        assert!(daemon.join().unwrap().is_ok());

        let [mut replayer, accepted] = connected();
        replayer.write_all(&recording).unwrap();
        let refusal = Channel::accept(accepted, &token(b'a')).err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
    }

    #[test]
    fn a_frame_that_is_changed_replayed_or_out_of_turn_is_refused() {
        let [mut caller, daemon] = channels();
        caller.write_all(b"one").unwrap();
        caller.write_all(b"two").unwrap();
        drop(caller);
        let mut wire = Vec::new();
        daemon.stream().as_ref().read_to_end(&mut wire).unwrap();
        let receive = |wire: &[u8]| {
            let [mut near, far] = connected();
            near.write_all(wire).unwrap();
            let stream = Arc::new(far);
            let direction = Direction { stream, ..daemon.incoming.direction.clone() };
            let mut incoming = Incoming { direction, frame: io::Cursor::default() };
            let mut text = [0; 6];
            incoming.read_exact(&mut text).map(|()| text).map_err(|error| error.kind())
        };
        assert_eq!(receive(&wire), Ok(*b"onetwo"));

        let (one, two) = wire.split_at(wire.len() / 2);
        let mut changed = wire.clone();
        changed[4] ^= 1;
        for forged in [changed, [one, one].concat(), [two, one].concat()] {
            assert_eq!(receive(&forged), Err(ErrorKind::InvalidData));
        }
    }
}
