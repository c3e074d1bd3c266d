//! Our standard output and error. Nothing that writes here can be held up for long.
//!
//! A slow reader slows the workers down, as in any pipeline. One that has stopped reading must not
//! stop the job, so lines are then dropped, and counted.

use std::io::{self, Read, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

const QUEUE_BYTES: usize = 1 << 20;
const STALL: Duration = Duration::from_secs(2);
const LONGEST_LINE: usize = 64 << 10;
/// A pipe takes this much in one piece, so two streams into one pipe do not mix inside a line.
const ATOMIC_WRITE: usize = 4096;
const TAIL_BYTES: usize = 1024;

#[derive(Clone)]
pub struct Output {
    pub stdout: Sink,
    pub stderr: Sink,
}

impl Output {
    pub fn start() -> Self {
        Self {
            stdout: Sink::start(io::stdout(), "output"),
            stderr: Sink::start(io::stderr(), "error"),
        }
    }

    /// Waits until all is written, or the reader has stalled.
    pub fn drain(&self) {
        for sink in [&self.stdout, &self.stderr] {
            drop(sink.wait_while(|queue| queue.unwritten > 0));
        }
    }
}

struct Queue {
    lines: Vec<u8>,
    /// Also counts what the writing thread has taken.
    unwritten: usize,
    dropped: usize,
    progress_at: Instant,
}

#[derive(Clone)]
pub struct Sink(Arc<(Mutex<Queue>, Condvar)>);

impl Sink {
    fn start(mut stream: impl Write + Send + 'static, name: &'static str) -> Self {
        let queue =
            Queue { lines: Vec::new(), unwritten: 0, dropped: 0, progress_at: Instant::now() };
        let sink = Self(Arc::new((Mutex::new(queue), Condvar::new())));
        let shared = sink.clone();
        std::thread::spawn(move || {
            loop {
                let mut queue =
                    shared.0.1.wait_while(shared.lock(), |queue| queue.lines.is_empty()).unwrap();
                let lines = std::mem::take(&mut queue.lines);
                drop(queue);
                shared.write_out(&lines, &mut stream);
                let dropped = std::mem::take(&mut shared.lock().dropped);
                if dropped > 0 {
                    tracing::warn!("dropped {dropped} bytes while nobody read our standard {name}");
                }
            }
        });
        sink
    }

    fn write_out(&self, mut lines: &[u8], stream: &mut impl Write) {
        while !lines.is_empty() {
            let window = &lines[..lines.len().min(ATOMIC_WRITE)];
            let (piece, rest) = lines.split_at(end_of_lines(window).unwrap_or(window.len()));
            // A closed stream is no reason to end the job.
            let _ = stream.write_all(piece).and_then(|()| stream.flush());
            let mut queue = self.lock();
            queue.unwritten -= piece.len();
            queue.progress_at = Instant::now();
            if queue.unwritten < QUEUE_BYTES {
                self.0.1.notify_all();
            }
            lines = rest;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.0.0.lock().unwrap()
    }

    fn wait_while(&self, waiting: impl Fn(&Queue) -> bool) -> MutexGuard<'_, Queue> {
        let mut queue = self.lock();
        while waiting(&queue)
            && let Some(left) = STALL.checked_sub(queue.progress_at.elapsed())
        {
            queue = self.0.1.wait_timeout(queue, left).unwrap().0;
        }
        queue
    }

    fn append(&self, mut queue: MutexGuard<Queue>, lines: &[u8], room: usize) {
        if queue.unwritten >= room {
            queue.dropped += lines.len();
            return;
        }
        if queue.unwritten == 0 {
            queue.progress_at = Instant::now();
        }
        queue.lines.extend_from_slice(lines);
        queue.unwritten += lines.len();
        self.0.1.notify_all();
    }

    /// Copies a worker's pipe, line by line behind `prefix`, until the pipe closes.
    pub fn relay(&self, mut pipe: impl Read, prefix: &str, tail: &Tail) {
        let mut pending = Vec::new();
        let mut piece = [0; 8192];
        let mut open = true;
        while open {
            let count = match pipe.read(&mut piece) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.unwrap_or(0),
            };
            open = count > 0;
            tail.record(&piece[..count]);
            pending.extend_from_slice(&piece[..count]);
            let unfinished_too = !open || pending.len() >= LONGEST_LINE;
            let finished = end_of_lines(&piece[..count]).map(|end| pending.len() - count + end);
            let ready = finished.unwrap_or(if unfinished_too { pending.len() } else { 0 });
            let mut lines = Vec::new();
            for line in pending[..ready].split_inclusive(|&byte| byte == b'\n') {
                lines.extend_from_slice(prefix.as_bytes());
                lines.extend_from_slice(line.strip_suffix(b"\n").unwrap_or(line));
                lines.push(b'\n');
            }
            pending.drain(..ready);
            if ready > 0 {
                self.append(
                    self.wait_while(|queue| queue.unwritten >= QUEUE_BYTES),
                    &lines,
                    QUEUE_BYTES,
                );
            }
        }
    }
}

/// For the log, which never waits and has room of its own beyond what workers can fill.
impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.append(self.lock(), line, 2 * QUEUE_BYTES);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn end_of_lines(bytes: &[u8]) -> Option<usize> {
    bytes.iter().rposition(|&byte| byte == b'\n').map(|last| last + 1)
}

/// The last that one process printed.
#[derive(Default)]
pub struct Tail(Mutex<Vec<u8>>);

impl Tail {
    fn record(&self, bytes: &[u8]) {
        let mut tail = self.0.lock().unwrap();
        tail.extend_from_slice(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        let excess = tail.len().saturating_sub(TAIL_BYTES);
        tail.drain(..excess);
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock().unwrap()).trim().into()
    }
}
