//! One libfabric endpoint, in a domain of its own so that its keys work nowhere else.

use std::ffi::c_int;
use std::net::IpAddr;
use std::os::fd::{BorrowedFd, RawFd};
use std::ptr::{NonNull, null_mut};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::error::FabricError;
use super::library::{Library, ProviderInfo};
use super::messages::Provider;
use super::sys::*;

/// An object of the library's, closed when this is dropped.
pub(super) struct Owned<T>(NonNull<T>);

impl<T> Owned<T> {
    /// # Safety
    /// If `open` succeeds, it must have stored a pointer to a new `T`.
    unsafe fn open(
        provider_info: &ProviderInfo,
        action: &str,
        open: impl FnOnce(*mut Any) -> c_int,
    ) -> Result<Self, FabricError> {
        let mut object = null_mut();
        provider_info.library.check(action, open(&raw mut object))?;
        Ok(Self(NonNull::new(object.cast()).expect("opened")))
    }

    fn raw(&self) -> Any {
        self.0.as_ptr().cast()
    }

    pub(super) fn fields(&self) -> &T {
        // SAFETY: it lives until it is closed, and the library does not change the fields declared.
        unsafe { self.0.as_ref() }
    }

    fn common(&self) -> &'static FidOps {
        // SAFETY: every object starts with a `fid`.
        unsafe { self.0.cast::<Fid>().as_ref().ops }
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: it is open, and is not used again.
        unsafe { (self.common().close)(self.raw()) };
    }
}

/// A registered range, with the provider's address for its first byte.
pub(super) struct Registration {
    pub(super) range: std::ops::Range<u64>,
    pub(super) address: u64,
    pub(super) region: Owned<Mr>,
}

/// One operation. Its pointers are to our own memory.
#[derive(Clone, Copy)]
pub(super) enum Operation {
    Read(*mut u8),
    Write(*const u8),
    /// Atomic writes, of elements of an `FI_UINT` type.
    Store(*const u8, c_int),
    Load(*mut u64),
    Add {
        operand: *const u64,
        old: *mut u64,
    },
    Swap {
        expected: *const u64,
        new: *const u64,
        old: *mut u64,
    },
}

/// The library reported an error, and operations in flight may or may not have happened.
pub(super) struct Failed;

/// Fields close in this order. A registration that closes first does not stop a write in flight.
pub(super) struct Endpoint {
    endpoint: Owned<Ep>,
    pub(super) registrations: Vec<Registration>,
    addresses: Owned<Object<AvOps>>,
    queue: Owned<Object<CqOps>>,
    domain: Owned<Domain>,
    fabric: Owned<Object<FabricOps>>,
    pub(super) provider_info: ProviderInfo,
    wait: RawFd,
    peer: u64,
}

// SAFETY: a domain may be used from any thread, one at a time, and this is not `Sync`.
unsafe impl Send for Endpoint {}

impl Endpoint {
    /// Opens an endpoint on a free port of a local address.
    pub(super) fn open(provider: Provider, at: IpAddr) -> Result<Self, FabricError> {
        let provider_info = Library::get()?.find_provider(provider, at)?;
        let library = provider_info.library;
        let info = provider_info.info;
        let action = "open an endpoint";
        let mut table = AvAttr { kind: FI_AV_TABLE, count: 1, ..AvAttr::default() };
        let mut completions =
            CqAttr { format: FI_CQ_FORMAT_CONTEXT, wait_obj: FI_WAIT_FD, ..CqAttr::default() };
        let mut wait: RawFd = -1;
        // SAFETY: each call gets an open parent and the attributes that its manual page names.
        unsafe {
            let fabric = Owned::<Object<FabricOps>>::open(&provider_info, action, |new| {
                (library.fabric)((*info).fabric_attr, new, null_mut())
            })?;
            let domain = Owned::<Domain>::open(&provider_info, action, |new| {
                (fabric.fields().ops.domain)(fabric.raw(), info.cast(), new, null_mut())
            })?;
            let make = domain.fields().ops;
            let parent = domain.raw();
            let queue = Owned::open(&provider_info, action, |new| {
                (make.cq_open)(parent, (&raw mut completions).cast(), new, null_mut())
            })?;
            let addresses = Owned::open(&provider_info, action, |new| {
                (make.av_open)(parent, (&raw mut table).cast(), new, null_mut())
            })?;
            let endpoint = Owned::open(&provider_info, action, |new| {
                (make.endpoint)(parent, info.cast(), new, null_mut())
            })?;
            let ops = endpoint.common();
            let raw = endpoint.raw();
            library.check(action, (ops.bind)(raw, addresses.raw(), 0))?;
            library.check(action, (ops.bind)(raw, queue.raw(), FI_TRANSMIT | FI_RECV))?;
            library.check(action, (ops.control)(raw, FI_ENABLE, null_mut()))?;
            let got = (queue.common().control)(queue.raw(), FI_GETWAIT, (&raw mut wait).cast());
            library.check(action, got)?;
            Ok(Self {
                endpoint,
                registrations: Vec::new(),
                addresses,
                queue,
                domain,
                fabric,
                provider_info,
                wait,
                peer: 0,
            })
        }
    }

    pub(super) fn name(&self) -> Result<Vec<u8>, FabricError> {
        let mut name = [0; NAME_BYTES];
        let mut len = NAME_BYTES;
        let getname = self.endpoint.fields().cm.getname;
        // SAFETY: it writes at most `len` bytes.
        let code = unsafe { getname(self.endpoint.raw(), name.as_mut_ptr(), &raw mut len) };
        self.provider_info.library.check("name an endpoint", code).map(|()| name[..len].to_vec())
    }

    /// Makes the endpoint of this name the one that operations go to.
    pub(super) fn set_peer(&mut self, name: &[u8]) -> Result<(), FabricError> {
        let mut padded = [0; NAME_BYTES];
        padded.iter_mut().zip(name).for_each(|(to, &byte)| *to = byte);
        let insert = self.addresses.fields().ops.insert;
        let table = self.addresses.raw();
        // SAFETY: it reads one address, and no format has a longer one.
        let inserted =
            unsafe { insert(table, padded.as_ptr(), 1, &raw mut self.peer, 0, null_mut()) };
        let code = if inserted == 0 { -nix::libc::EADDRNOTAVAIL } else { inserted };
        self.provider_info.library.check("use the other host's address", code)
    }

    /// Lets whoever has the key read and write the bytes at `start`, known to us as `range`.
    ///
    /// # Safety
    /// They must stay mapped, and open to such writes, until the registration is dropped.
    pub(super) unsafe fn register(
        &mut self,
        start: *mut u8,
        range: std::ops::Range<u64>,
    ) -> Result<&Registration, FabricError> {
        let key = getrandom::u64().map_err(|cause| FabricError(cause.to_string()))?;
        let len = (range.end - range.start) as usize;
        let access = FI_REMOTE_READ | FI_REMOTE_WRITE;
        let reg = self.domain.fields().mr.reg;
        let domain = self.domain.raw();
        // SAFETY: the caller vouches for the range. A provider that picks keys ignores ours.
        let region = unsafe {
            Owned::open(&self.provider_info, "register memory", |new| {
                reg(domain, start.cast(), len, access, 0, key, 0, new, null_mut())
            })
        }?;
        let address =
            if self.provider_info.demands(FI_MR_VIRT_ADDR) { start.addr() as u64 } else { 0 };
        self.registrations.push(Registration { range, address, region });
        Ok(self.registrations.last().expect("pushed"))
    }

    /// Starts an operation on the elements at `span`. False means: make progress, and try again.
    ///
    /// # Safety
    /// Its pointers must cover as many elements, until it completes or the endpoint is dropped.
    pub(super) unsafe fn post(
        &mut self,
        operation: Operation,
        span: &[RemoteSpan],
    ) -> Result<bool, Failed> {
        let count = span.iter().map(|piece| piece.count).sum();
        let local = |start: *const u8| LocalSpan { addr: start.cast_mut().cast(), count };
        let vectors = |ours: &LocalSpan| Vectors {
            msg_iov: ours,
            desc: null_mut(),
            iov_count: 1,
            addr: self.peer,
            rma_iov: span.as_ptr(),
            rma_iov_count: span.len(),
        };
        let plain = |ours: &LocalSpan| MsgRma { vectors: vectors(ours), context_and_data: [0; 2] };
        let atomic = |ours: &LocalSpan, datatype, op| MsgAtomic {
            vectors: vectors(ours),
            datatype,
            op,
            context_and_data: [0; 2],
        };
        let &Ep { rma, atomic: atomics, .. } = self.endpoint.fields();
        let ep = self.endpoint.raw();
        // Without the second flag, a write completes before it has arrived.
        let flags = FI_COMPLETION | FI_DELIVERY_COMPLETE;
        let none = null_mut();
        // SAFETY: the caller vouches for the buffers. Their descriptions are read during the call.
        let code = unsafe {
            let fetch = |op, operand: *const u64, old: *mut u64| {
                let operand = local(operand.cast());
                let old = local(old.cast());
                (atomics.readwritemsg)(ep, &atomic(&operand, FI_UINT64, op), &old, none, 1, flags)
            };
            match operation {
                Operation::Read(into) => (rma.readmsg)(ep, &plain(&local(into)), FI_COMPLETION),
                Operation::Write(from) => (rma.writemsg)(ep, &plain(&local(from)), flags),
                Operation::Store(from, datatype) => {
                    (atomics.writemsg)(ep, &atomic(&local(from), datatype, FI_ATOMIC_WRITE), flags)
                }
                Operation::Load(into) => fetch(FI_ATOMIC_READ, into, into),
                Operation::Add { operand, old } => fetch(FI_SUM, operand, old),
                Operation::Swap { expected, new, old } => {
                    let [expected, new, old] = [expected, new, old].map(|word| local(word.cast()));
                    let message = atomic(&new, FI_UINT64, FI_CSWAP);
                    (atomics.compwritemsg)(ep, &message, &expected, none, 1, &old, none, 1, flags)
                }
            }
        };
        if code == 0 || code == -FI_EAGAIN { Ok(code == 0) } else { Err(Failed) }
    }

    /// Serves what has arrived, and returns how many of our operations have completed.
    pub(super) fn progress(&mut self) -> Result<usize, Failed> {
        let ops = self.queue.fields().ops;
        let queue = self.queue.raw();
        let mut entries = [0; 16];
        // SAFETY: an entry of this format is one pointer.
        match unsafe { (ops.read)(queue, entries.as_mut_ptr(), entries.len()) } {
            count @ 0.. => Ok(count as usize),
            code if code == -FI_EAGAIN => Ok(0),
            code => {
                if code == -FI_EAVAIL {
                    // SAFETY: the entry is large enough, and being zeroed asks for no extra data.
                    unsafe { (ops.readerr)(queue, &mut [0; _], 0) };
                }
                Err(Failed)
            }
        }
    }

    /// Sleeps until there may be progress to make, or `other` is readable. Returns whether it is.
    pub(super) fn wait(&mut self, other: Option<BorrowedFd>, longest: Duration) -> bool {
        let trywait = self.fabric.fields().ops.trywait;
        let mut queue = self.queue.raw();
        // SAFETY: the queue belongs to this fabric, and its descriptor lives as long as it does.
        let (may_sleep, wait) = unsafe {
            (trywait(self.fabric.raw(), &raw mut queue, 1) == 0, BorrowedFd::borrow_raw(self.wait))
        };
        let mut watched =
            [wait, other.unwrap_or(wait)].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let count = 1 + usize::from(other.is_some());
        if may_sleep {
            await_readable(&mut watched[..count], longest);
        } else if other.is_some() {
            let _ = poll(&mut watched, PollTimeout::ZERO);
        }
        watched[1].any() != Some(false)
    }
}

/// Stays awake at first: the next message of a commit comes sooner than an idle processor wakes.
fn await_readable(watched: &mut [PollFd], longest: Duration) {
    let began = Instant::now();
    while began.elapsed() < AWAKE_FOR {
        if poll(watched, PollTimeout::ZERO) != Ok(0) {
            return;
        }
        std::thread::yield_now();
    }
    let _ = poll(watched, longest.try_into().unwrap_or(PollTimeout::MAX));
}

const AWAKE_FOR: Duration = Duration::from_micros(100);
const NAME_BYTES: usize = 128;
