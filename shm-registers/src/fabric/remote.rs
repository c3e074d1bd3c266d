//! [`Memory`] and [`OsServices`] for a segment on another host.

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::connection::Connection;
use super::error::FabricError;
use super::messages::{Address, Call, Control};
use crate::fault::Fault;
use crate::fork::Generation;
use crate::memory::{Memory, WORD};
use crate::os_services::OsServices;

/// The memory behind a [`Target`](super::Target). Clones share one connection, and take turns.
#[derive(Clone)]
pub struct Remote(Arc<SharedByClones>);

struct SharedByClones {
    connection: ManuallyDrop<Mutex<Connection>>,
    opened_in: Generation,
    size: u64,
    page_size: u64,
}

impl Remote {
    /// The connection is made by the first operation. Each has `timeout` as its deadline.
    pub fn open(
        address: &Address,
        control: Arc<dyn Control>,
        timeout: Duration,
    ) -> Result<Self, FabricError> {
        let Address { size, page_size, .. } = *address;
        if !page_size.is_power_of_two() {
            return Err(FabricError(format!("the other host claims pages of {page_size} bytes")));
        }
        let connection =
            ManuallyDrop::new(Mutex::new(Connection::open(address, control, timeout)?));
        Ok(Self(Arc::new(SharedByClones {
            connection,
            opened_in: Generation::current(),
            size,
            page_size,
        })))
    }

    fn connection(&self) -> Result<MutexGuard<'_, Connection>, Fault> {
        if !self.0.opened_in.is_current() {
            return Err(Fault::CutOff);
        }
        self.0.connection.lock().or(Err(Fault::CutOff))
    }

    fn range(&self, at: u64, len: u64) -> Result<Range<u64>, Fault> {
        let end = at.checked_add(len).filter(|&end| end <= self.0.size);
        Ok(at..end.ok_or(Fault::OutOfRange)?)
    }

    /// The connection, for an operation on words. The provider does not check their alignment.
    fn for_words(&self, at: u64, count: usize) -> Result<MutexGuard<'_, Connection>, Fault> {
        self.range(at, count as u64 * WORD)?;
        if at.is_multiple_of(WORD) { self.connection() } else { Err(Fault::OutOfRange) }
    }

    /// Does nothing to an empty range, which has no key.
    fn for_bytes(
        &self,
        at: u64,
        len: u64,
        act: impl FnOnce(&mut Connection, Range<u64>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let range = self.range(at, len)?;
        if range.is_empty() { Ok(()) } else { act(&mut *self.connection()?, range) }
    }
}

impl Drop for SharedByClones {
    fn drop(&mut self) {
        // In a forked child, closing the endpoint would shut the parent's connection down.
        if self.opened_in.is_current() {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.connection) };
        }
    }
}

impl Memory for Remote {
    fn size(&self) -> u64 {
        self.0.size
    }

    fn load(&self, at: u64, _: Ordering) -> Result<u64, Fault> {
        let mut word = [0];
        self.load_many(at, &mut word).map(|()| word[0])
    }

    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault> {
        let mut connection = self.for_words(at, 1)?;
        if order == Ordering::Relaxed {
            return connection.write(at, &value.to_le_bytes());
        }
        connection.send()?;
        connection.write(at, &value.to_le_bytes())?;
        connection.complete()
    }

    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        self.for_words(at, 1)?.modify(at, Some(expected), new)
    }

    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        self.for_words(at, 1)?.modify(at, None, amount)
    }

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        self.for_bytes(at, into.len() as u64, |connection, _| connection.read(at, into))
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        self.for_bytes(at, bytes.len() as u64, |connection, _| connection.write(at, bytes))
    }

    fn release_fence(&self) -> Result<(), Fault> {
        self.connection()?.send()
    }

    /// The load follows the store on its way, and returns when both have arrived.
    fn store_then_load(&self, at: u64, value: u64, other: u64) -> Result<u64, Fault> {
        self.release_fence()?;
        self.store(at, value, Ordering::Relaxed)?;
        self.load(other, Ordering::SeqCst)
    }

    fn load_many(&self, at: u64, into: &mut [u64]) -> Result<(), Fault> {
        let mut connection = self.for_words(at, into.len())?;
        if into.is_empty() { Ok(()) } else { connection.load(at, into) }
    }

    /// The other host copies, so the bytes do not travel.
    fn copy(&self, from: u64, to: u64, len: u64) -> Result<(), Fault> {
        self.for_bytes(from, len, |connection, from| connection.call(Call::Copy { from, to }))
    }
}

impl OsServices for Remote {
    fn page_size(&self) -> u64 {
        self.0.page_size
    }

    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.for_bytes(at, len, |connection, range| connection.call(Call::Commit(range)))
    }

    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.for_bytes(at, len, |connection, range| connection.call(Call::Release(range)))
    }

    fn sleep(&self, at: u64, expected: u64, timeout: Duration) -> Result<(), Fault> {
        let micros = timeout.as_micros().try_into().unwrap_or(u64::MAX);
        self.connection()?.call(Call::Sleep { at, expected, micros })
    }

    fn wake(&self, at: u64) -> Result<(), Fault> {
        self.connection()?.call(Call::Wake { at })
    }
}
