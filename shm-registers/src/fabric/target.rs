//! The segment's side of one remote process.

use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::endpoint::Endpoint;
use super::error::FabricError;
use super::messages::{Address, Answer, Call, Provider, Region};
use super::ranges::{contains, overlap};
use super::sys::FI_MR_ALLOCATED;
use crate::fault::Fault;
use crate::mapped::Mapped;
use crate::memory::Memory;
use crate::os_services::OsServices;

/// A sleep holds up the fence, so it is cut short.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// Where each extent needs a registration, the oldest then makes room.
const MOST_REGISTRATIONS: usize = 1024;

/// One remote process's way into a segment. Dropping it fences that process.
pub struct Target {
    /// First, so that it closes while the memory is still mapped.
    endpoint: Endpoint,
    memory: Mapped,
    allowed: Vec<Range<u64>>,
    address: Address,
}

impl Target {
    /// Listens on a free port of `host`, for a process that may touch the `allowed` ranges only.
    pub fn open(
        provider: Provider,
        host: IpAddr,
        memory: Mapped,
        allowed: Vec<Range<u64>>,
    ) -> Result<Self, FabricError> {
        let endpoint = Endpoint::open(provider, host)?;
        let address = Address {
            provider,
            host,
            endpoint: endpoint.name()?,
            buffer_bytes: endpoint.provider_info.limits().inject_size,
            size: memory.size(),
            page_size: memory.page_size(),
        };
        Ok(Self { endpoint, memory, allowed, address })
    }

    /// Opens an endpoint and closes it, to learn early whether that works.
    pub fn probe(provider: Provider, host: IpAddr) -> Result<(), FabricError> {
        Endpoint::open(provider, host).map(drop)
    }

    pub fn address(&self) -> Address {
        self.address.clone()
    }

    /// Carries out operations until `control` is readable or closed. No atomic operation happens
    /// except in here, and `after_operations` runs soon after each.
    pub fn serve_until(&mut self, control: BorrowedFd, mut after_operations: impl FnMut()) {
        loop {
            // An error is the peer's to notice: it concerns an operation of theirs.
            let _ = self.endpoint.progress();
            after_operations();
            if self.endpoint.wait(Some(control), Duration::MAX) {
                return;
            }
        }
    }

    pub fn answer(&mut self, call: Call) -> Answer {
        match self.carry_out(call) {
            Ok(answer) => answer,
            Err(Fault::Full) => Answer::Full,
            Err(_) => Answer::Refused,
        }
    }

    fn carry_out(&mut self, call: Call) -> Result<Answer, Fault> {
        let word = |at: u64| at..at.saturating_add(crate::memory::WORD);
        match call {
            Call::Open(range) => return self.open_range(range),
            Call::Commit(range) => {
                self.memory.commit_pages(range.start, self.length(&range)?)?;
                if self.pins_pages() {
                    return self.open_range(range);
                }
            }
            Call::Release(range) => {
                let len = self.length(&range)?;
                let pins_pages = self.pins_pages();
                // A device would go on using the pages that it pinned, and not their successors.
                let stale = self.endpoint.registrations.extract_if(.., |registration| {
                    pins_pages && overlap(&registration.range, &range)
                });
                let closed = stale.map(|registration| registration.range).collect();
                self.memory.release_pages(range.start, len)?;
                return Ok(Answer::Keys { closed, opened: None });
            }
            Call::Copy { from, to } => {
                let len = self.length(&from)?;
                self.memory.copy(from.start, to, self.length(&(to..to.saturating_add(len)))?)?;
            }
            Call::Sleep { at, expected, micros } => {
                self.length(&word(at))?;
                self.memory.sleep(
                    at,
                    expected,
                    LONGEST_SLEEP.min(Duration::from_micros(micros)),
                )?;
            }
            Call::Wake { at } => self.length(&word(at)).and_then(|_| self.memory.wake(at))?,
        }
        Ok(Answer::Done)
    }

    /// Registers all that is allowed around a range or, if that would pin it all, just its pages.
    fn open_range(&mut self, wanted: Range<u64>) -> Result<Answer, Fault> {
        let mut range = self.allowed_around(&wanted)?;
        let page = self.memory.page_size();
        if self.pins_pages() {
            range.start = range.start.max(wanted.start / page * page);
            range.end = range.end.min(wanted.end.next_multiple_of(page));
        }
        let excess = (self.endpoint.registrations.len() + 1).saturating_sub(MOST_REGISTRATIONS);
        let start = self.memory.range(range.start, range.end - range.start)?;
        // SAFETY: the range is in `memory`, which is shared by design and outlives the endpoint.
        let new = unsafe { self.endpoint.register(start, range.clone()) }.or(Err(Fault::Full))?;
        let opened = Some(Region { range, address: new.address, key: new.region.fields().key });
        let closed = self.endpoint.registrations.drain(..excess).map(|old| old.range).collect();
        Ok(Answer::Keys { closed, opened })
    }

    fn pins_pages(&self) -> bool {
        self.endpoint.provider_info.demands(FI_MR_ALLOCATED)
    }

    fn allowed_around(&self, range: &Range<u64>) -> Result<Range<u64>, Fault> {
        let around = self.allowed.iter().find(|allowed| contains(allowed, range));
        around.cloned().ok_or(Fault::OutOfRange)
    }

    /// Of a range that is allowed.
    fn length(&self, range: &Range<u64>) -> Result<u64, Fault> {
        self.allowed_around(range).map(|_| range.end - range.start)
    }
}
