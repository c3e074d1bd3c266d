//! Operations in flight to one target, and the order among them.
//!
//! Atomic writes take effect in the order posted, and before later atomic reads. The provider is
//! asked for that, and it holds across addresses because rxm, the only one used, carries atomics out
//! in software as they arrive. So words and small values travel as atomic writes, a fence only posts
//! them, and one wait covers them all. Plain reads and writes have no order with those, so they wait
//! for what they depend on, and are complete when they return.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::{self, Batch};
use super::endpoint::{Endpoint, Failed, Operation};
use super::error::FabricError;
use super::messages::{Address, Answer, Call, Control, Region};
use super::ranges::contains;
use super::sys::RemoteSpan;
use crate::fault::Fault;
use crate::memory::WORD;

/// The most that one operation moves, so that a deadline suits values of any size.
const PIECE: usize = 4 << 20;
const MOST_IN_FLIGHT: usize = 32;
/// Time counts against a deadline in slices of at most this, so that being stopped costs one.
const WAIT_SLICE: Duration = Duration::from_millis(100);
/// No event tells when a connection is made.
const CONNECTING_SLICE: Duration = Duration::from_millis(1);

pub(super) struct Connection {
    /// `None` once cut off. First, so that it closes before the buffers that it may use.
    endpoint: Option<Endpoint>,
    control: Arc<dyn Control>,
    timeout: Duration,
    most_pieces: usize,
    regions: Vec<Region>,
    unsent: [Batch; 2],
    sent: Vec<Batch>,
    in_flight: usize,
}

impl Connection {
    pub(super) fn open(
        address: &Address,
        control: Arc<dyn Control>,
        timeout: Duration,
    ) -> Result<Self, FabricError> {
        let mut endpoint = Endpoint::open(address.provider, own_address_towards(address.host)?)?;
        let limits = endpoint.provider_info.limits();
        let buffer_bytes = limits.inject_size;
        let most_pieces = limits.rma_iov_limit.max(1);
        if buffer_bytes != address.buffer_bytes {
            return Err(FabricError(format!(
                "libfabric's buffers have {buffer_bytes} bytes here, and {} on the other host: give \
                 FI_OFI_RXM_BUFFER_SIZE the same value on both",
                address.buffer_bytes
            )));
        }
        endpoint.set_peer(&address.endpoint)?;
        Ok(Self {
            endpoint: Some(endpoint),
            control,
            timeout,
            most_pieces,
            regions: Vec::new(),
            unsent: Batch::pair(),
            sent: Vec::new(),
            in_flight: 0,
        })
    }

    /// Makes a call, after everything before it has arrived.
    pub(super) fn call(&mut self, call: Call) -> Result<(), Fault> {
        self.complete()?;
        match self.control.call(call).map_err(|_| self.cut_off())? {
            Answer::Done => {}
            Answer::Keys { closed, opened } => {
                self.regions.retain(|region| !closed.contains(&region.range));
                self.regions.extend(opened);
            }
            Answer::Full => return Err(Fault::Full),
            Answer::Refused => return Err(Fault::OutOfRange),
        }
        Ok(())
    }

    /// Writes bytes, which may wait for the next [`Connection::send`] if they are few.
    pub(super) fn write(&mut self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        let range = at..at + bytes.len() as u64;
        if self.unsent.iter().any(|batch| batch.overlaps(&range)) {
            self.send()?;
        }
        if bytes.len() > batch::MOST_BYTES {
            self.wait()?;
            return bytes.chunks(PIECE).zip(range.step_by(PIECE)).try_for_each(|(piece, at)| {
                let span = self.locate(at, piece.len())?;
                // No fence lies between the batches and this, so they can travel together.
                self.send()?;
                // SAFETY: the piece has that many bytes.
                unsafe { self.run(Operation::Write(piece.as_ptr()), span) }
            });
        }
        let span = self.locate(at, bytes.len())?;
        let index = Batch::index_for(&range);
        if !self.unsent[index].has_room(bytes.len(), self.most_pieces) {
            self.send_batch(index)?;
        }
        self.unsent[index].push(range, span, bytes);
        Ok(())
    }

    pub(super) fn read(&mut self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        self.complete()?;
        into.chunks_mut(PIECE).zip((at..).step_by(PIECE)).try_for_each(|(piece, at)| {
            let span = self.locate(at, piece.len())?;
            // SAFETY: the piece has that many bytes.
            unsafe { self.run(Operation::Read(piece.as_mut_ptr()), span) }
        })
    }

    pub(super) fn load(&mut self, at: u64, into: &mut [u64]) -> Result<(), Fault> {
        let all = self.locate(at, size_of_val(into))?;
        self.send()?;
        let pieces = into.chunks_mut(batch::MOST_BYTES / WORD as usize);
        for (piece, addr) in pieces.zip((all.addr..).step_by(batch::MOST_BYTES)) {
            let span = RemoteSpan { addr, count: piece.len(), key: all.key };
            // SAFETY: before this returns, the loads are complete or the endpoint is closed.
            unsafe { self.post(Operation::Load(piece.as_mut_ptr()), &[span]) }?;
        }
        self.wait()
    }

    /// Swaps `operand` in if the word is `expected` or, without that, adds it. Returns the old word.
    pub(super) fn modify(
        &mut self,
        at: u64,
        expected: Option<u64>,
        operand: u64,
    ) -> Result<u64, Fault> {
        let span = RemoteSpan { count: 1, ..self.locate(at, WORD as usize)? };
        let mut old = 0;
        let operation = match &expected {
            Some(expected) => Operation::Swap { expected, new: &operand, old: &mut old },
            None => Operation::Add { operand: &operand, old: &mut old },
        };
        self.send()?;
        // SAFETY: each pointer is to one word.
        unsafe { self.run(operation, span) }?;
        Ok(old)
    }

    /// Puts all writes so far before any later operation.
    pub(super) fn send(&mut self) -> Result<(), Fault> {
        self.endpoint()?;
        (0..self.unsent.len()).try_for_each(|index| self.send_batch(index))
    }

    /// Returns once all writes so far have arrived.
    pub(super) fn complete(&mut self) -> Result<(), Fault> {
        self.send().and_then(|()| self.wait())
    }

    fn send_batch(&mut self, index: usize) -> Result<(), Fault> {
        let datatype = self.unsent[index].datatype;
        if !self.unsent[index].pieces.is_empty() {
            let batch = std::mem::replace(&mut self.unsent[index], Batch::new(datatype));
            let store = Operation::Store(batch.data.as_ptr().cast(), datatype);
            // SAFETY: the data has the pieces' elements, and stays in `sent` until it has arrived.
            unsafe { self.post(store, &batch.pieces) }?;
            self.sent.push(batch);
        }
        Ok(())
    }

    /// The provider's name for a range, with its length in bytes.
    fn locate(&mut self, at: u64, count: usize) -> Result<RemoteSpan, Fault> {
        self.endpoint()?;
        let range: Range<u64> = at..at + count as u64;
        let find = |regions: &[Region]| {
            let region = regions.iter().rfind(|region| contains(&region.range, &range))?;
            let addr = region.address.wrapping_add(at - region.range.start);
            Some(RemoteSpan { addr, count, key: region.key })
        };
        if let Some(span) = find(&self.regions) {
            return Ok(span);
        }
        match self.call(Call::Open(range.clone())) {
            // That would promise that nothing has changed, perhaps in the middle of a commit.
            Err(Fault::Full) => return Err(self.cut_off()),
            opened => opened?,
        }
        find(&self.regions).ok_or(Fault::OutOfRange)
    }

    /// # Safety
    /// The operation's pointers must cover the elements at `span` during the call.
    unsafe fn run(&mut self, operation: Operation, span: RemoteSpan) -> Result<(), Fault> {
        // SAFETY: before this returns, the operation is complete or the endpoint is closed.
        unsafe { self.post(operation, &[span]) }.and_then(|()| self.wait())
    }

    /// # Safety
    /// As for [`Endpoint::post`]. An error has closed the endpoint.
    unsafe fn post(&mut self, operation: Operation, span: &[RemoteSpan]) -> Result<(), Fault> {
        if self.in_flight == MOST_IN_FLIGHT {
            self.wait()?;
        }
        let mut deadline = Deadline::after(self.timeout);
        loop {
            // SAFETY: passed on to the caller.
            let posted = unsafe { self.endpoint()?.post(operation, span) };
            let posted = posted.map_err(|Failed| self.cut_off())?;
            if posted {
                break;
            }
            // The provider may be connecting anew, having lost operations without a word. This one
            // must not arrive unless they have.
            self.wait()?;
            self.advance(&mut deadline, CONNECTING_SLICE)?;
        }
        self.in_flight += 1;
        Ok(())
    }

    /// Waits for every operation that has been posted.
    fn wait(&mut self) -> Result<(), Fault> {
        let mut deadline = Deadline::after(self.timeout);
        while self.in_flight > 0 {
            self.advance(&mut deadline, WAIT_SLICE)?;
        }
        self.sent.clear();
        Ok(())
    }

    fn advance(&mut self, deadline: &mut Deadline, longest: Duration) -> Result<(), Fault> {
        let endpoint = self.endpoint()?;
        endpoint.wait(None, longest);
        match endpoint.progress() {
            Ok(0) if !deadline.has_passed() => {}
            Ok(completed @ 1..) if completed <= self.in_flight => self.in_flight -= completed,
            _ => return Err(self.cut_off()),
        }
        Ok(())
    }

    fn endpoint(&mut self) -> Result<&mut Endpoint, Fault> {
        self.endpoint.as_mut().ok_or(Fault::CutOff)
    }

    /// Closes the endpoint, after which the library touches no buffer of ours.
    fn cut_off(&mut self) -> Fault {
        self.endpoint = None;
        self.control.hang_up();
        Fault::CutOff
    }
}

struct Deadline {
    left: Duration,
    last_look: Instant,
}

impl Deadline {
    fn after(left: Duration) -> Self {
        Self { left, last_look: Instant::now() }
    }

    fn has_passed(&mut self) -> bool {
        let before = std::mem::replace(&mut self.last_look, Instant::now());
        self.left = self.left.saturating_sub(WAIT_SLICE.min(self.last_look - before));
        self.left.is_zero()
    }
}

/// Asks the routing table. Nothing is sent.
fn own_address_towards(host: IpAddr) -> Result<IpAddr, FabricError> {
    let any: IpAddr =
        if host.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let routed = UdpSocket::bind((any, 0))
        .and_then(|socket| socket.connect((host, 1)).and_then(|()| socket.local_addr()));
    routed.map(|own| own.ip()).map_err(|cause| FabricError(format!("cannot reach {host}: {cause}")))
}
