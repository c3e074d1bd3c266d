//! Where a cut's values come from.

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::Arc;

use memmap2::{Mmap, MmapOptions};
use once_cell::race::OnceBox;
use shm_registers::{Lease, Mapped};
use snapshot::keyed::{Tag, Version, adapter, reserved};
use snapshot::stamped;

use crate::{Error, ErrorKind, Result};

/// A stored value of this size gets pages of its own, so that a view of it needs no second copy.
const OWN_PAGES: u64 = 1 << 20;

/// A value as a worker holds it. A copy of a shared key still has its mark and ticket.
pub struct Entry {
    pub rank: usize,
    pub name: Vec<u8>,
    pub kind: u8,
    pub detail: Vec<u8>,
    pub commit: u64,
    pub len: u64,
    /// Where the source finds the bytes.
    pub at: u64,
    pub fetched: Fetched,
}

/// Copies of a value that last as long as its cut. These cells take no lock, because a fork would
/// leave it taken in the child. Threads that fill one at the same time each do the work.
#[derive(Default)]
pub struct Fetched {
    plain: OnceBox<Vec<u8>>,
    read_only: OnceBox<Mmap>,
}

impl From<Vec<u8>> for Fetched {
    fn from(bytes: Vec<u8>) -> Self {
        Self { plain: OnceBox::with_value(Box::new(bytes)), read_only: OnceBox::new() }
    }
}

impl Fetched {
    fn get(&self) -> Option<&[u8]> {
        match self.read_only.get() {
            Some(pages) => Some(pages),
            None => self.plain.get().map(Vec::as_slice),
        }
    }
}

impl Entry {
    fn of(rank: usize, version: Version) -> Self {
        let Version { name, kind, detail, commit, at, len, .. } = version;
        Self { rank, name, kind, detail, commit, len, at, fetched: Fetched::default() }
    }

    /// Lends the bytes to `look`. If they must be fetched for that, they are not kept.
    pub fn lend<R>(
        &self,
        source: &(impl Source + ?Sized),
        look: impl FnOnce(&[u8]) -> R,
    ) -> Result<R> {
        if let Some(bytes) = self.fetched.get() {
            return Ok(look(bytes));
        }
        let passing = Self {
            name: self.name.clone(),
            detail: self.detail.clone(),
            fetched: Fetched::default(),
            ..*self
        };
        source.bytes(&passing).map(look)
    }

    pub fn fetch_once(&self, fetch: impl FnOnce() -> Result<Vec<u8>>) -> Result<&[u8]> {
        match self.fetched.get() {
            Some(bytes) => Ok(bytes),
            None => Ok(self.fetched.plain.get_or_try_init(|| fetch().map(Box::new))?),
        }
    }

    /// A copy of the bytes, in pages that cannot be written.
    fn copy_read_only(&self, source: &(impl Source + ?Sized)) -> Result<&[u8]> {
        self.fetch_read_only(|room| self.lend(source, |bytes| room.copy_from_slice(bytes)))
    }

    fn fetch_read_only(&self, fill: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<&[u8]> {
        let no_memory = |cause| {
            let message = format!("cannot map {} bytes for a value: {cause}", self.len);
            Error::new(ErrorKind::Io, message)
        };
        let fetch = || {
            let pages = MmapOptions::new().len(self.len as usize).map_anon();
            let mut pages = pages.map_err(no_memory)?;
            fill(&mut pages)?;
            pages.make_read_only().map(Box::new).map_err(no_memory)
        };
        Ok(self.fetched.read_only.get_or_try_init(fetch)?)
    }
}

/// Offsets in a value, each with the range of a buffer that is filled from there.
pub type Runs<'a> = dyn Iterator<Item = (usize, Range<usize>)> + 'a;

pub fn copy_runs(value: &[u8], runs: &mut Runs, into: &mut [u8]) {
    for (offset, range) in runs {
        let len = range.len();
        into[range].copy_from_slice(&value[offset..offset + len]);
    }
}

pub trait Source: Send + Sync {
    fn workers(&self) -> usize;

    fn commit(&self, rank: usize) -> u64;

    fn entries(&self, rank: usize) -> Result<Vec<Entry>>;

    /// The bytes of one of this source's entries.
    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]>;

    /// The same, at an address where they cannot be written.
    fn read_only_bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        entry.copy_read_only(self)
    }

    /// A rank's newest step.
    fn step(&self, rank: usize) -> Result<Option<u64>> {
        let decode = |bytes: &[u8]| Ok(reserved::decode_step(bytes)?);
        if let Some(live) = self.in_place() {
            return live.find(rank, reserved::STEP)?.map(|(_, bytes)| decode(bytes)).transpose();
        }
        let entry = self.entries(rank)?.into_iter().find(|entry| entry.name == reserved::STEP);
        entry.map(|entry| decode(self.bytes(&entry)?)).transpose()
    }

    /// The step that all ranks are on.
    fn common_step(&self) -> Result<Option<u64>> {
        crate::common_step((0..self.workers()).map(|rank| self.step(rank)))
    }

    /// Fills each range of `into` from the offset in the value that comes with it.
    fn read_runs(&self, entry: &Entry, runs: &mut Runs, into: &mut [u8]) -> Result<()> {
        entry.lend(self, |bytes| copy_runs(bytes, runs, into))
    }

    fn checkpoint(&self) -> Option<u64> {
        None
    }

    fn in_place(&self) -> Option<&InPlace> {
        None
    }
}

/// A seat's number, and the lease on it.
#[derive(Clone)]
pub(crate) struct Seat(Arc<(usize, Lease)>);

impl Seat {
    pub(crate) fn new(number: usize, lease: Lease) -> Self {
        Self(Arc::new((number, lease)))
    }

    #[inline]
    pub(crate) fn number(&self) -> usize {
        self.0.0
    }

    /// Whether no cut is in it.
    #[inline]
    pub(crate) fn is_idle(&mut self) -> bool {
        Arc::get_mut(&mut self.0).is_some()
    }

    #[inline]
    fn is_held(&self) -> bool {
        self.0.1.is_held()
    }
}

/// A `stamped` cut in a mapped segment.
pub struct InPlace {
    cut: ManuallyDrop<stamped::Cut<Mapped>>,
    seat: Seat,
    /// The part of the cut's memory whose values this process has mapped for writing.
    writable: Range<u64>,
}

impl InPlace {
    #[inline]
    pub(crate) fn new(cut: stamped::Cut<Mapped>, seat: Seat, writable: Range<u64>) -> Self {
        Self { cut: ManuallyDrop::new(cut), seat, writable }
    }

    /// Bytes of this cut at an address where they cannot be written, unless that takes a copy.
    pub fn read_only<'a>(&'a self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let memory = self.cut.memory();
        let is_writable = self.writable.contains(&memory.offset_of(bytes)?);
        if is_writable { memory.read_only(bytes) } else { Some(bytes) }
    }

    #[inline(always)]
    pub fn find(&self, rank: usize, name: &[u8]) -> Result<Option<(Tag<'_>, &[u8])>> {
        let Some(place) = self.held()?.locate(rank, name)? else { return Ok(None) };
        let tag = Tag { kind: place.kind, detail: self.lend(place.detail_at, place.detail_len)? };
        Ok(Some((tag, self.lend(place.at, place.len)?)))
    }

    pub fn check_seat(&self) -> Result<()> {
        Ok(self.held()?.check_seat()?)
    }

    #[inline]
    fn held(&self) -> Result<&stamped::Cut<Mapped>> {
        if self.seat.is_held() { Ok(&self.cut) } else { Err(Error::forked()) }
    }

    #[allow(unsafe_code)]
    #[inline]
    fn lend(&self, at: u64, len: u64) -> Result<&[u8]> {
        // SAFETY: the range is part of a version in this cut, which no writer touches until the
        // cut is dropped, and the slice borrows from the cut.
        Ok(unsafe { self.held()?.memory().lend(at, len) }?)
    }
}

impl Drop for InPlace {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // A forked child must not free its parent's seat.
        if self.seat.is_held() {
            // SAFETY: the cut is not used again.
            unsafe { ManuallyDrop::drop(&mut self.cut) };
        }
    }
}

impl Source for InPlace {
    fn workers(&self) -> usize {
        self.cut.commits().len()
    }

    fn commit(&self, rank: usize) -> u64 {
        self.cut.commits()[rank]
    }

    fn entries(&self, rank: usize) -> Result<Vec<Entry>> {
        Ok(self
            .held()?
            .versions(rank)?
            .into_iter()
            .map(|version| Entry::of(rank, version))
            .collect())
    }

    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        self.lend(entry.at, entry.len)
    }

    fn read_only_bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        match self.read_only(self.bytes(entry)?) {
            Some(bytes) => Ok(bytes),
            None => entry.copy_read_only(self),
        }
    }

    fn in_place(&self) -> Option<&InPlace> {
        Some(self)
    }
}

/// The result of a scan under any other protocol.
pub struct Copied(pub(crate) Vec<adapter::State>);

impl Source for Copied {
    fn workers(&self) -> usize {
        self.0.len()
    }

    fn commit(&self, rank: usize) -> u64 {
        self.0[rank].commit()
    }

    fn entries(&self, rank: usize) -> Result<Vec<Entry>> {
        Ok(self.0[rank].versions().iter().map(|version| Entry::of(rank, version.clone())).collect())
    }

    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        Ok(self.0[entry.rank].bytes(entry.at, entry.len))
    }
}

pub struct Stored(pub store::Checkpoint);

impl Stored {
    fn find(&self, entry: &Entry) -> &store::Entry {
        &self.0.entries(entry.rank)[entry.at as usize]
    }
}

impl Source for Stored {
    fn workers(&self) -> usize {
        self.0.summary().workers.len()
    }

    fn commit(&self, rank: usize) -> u64 {
        self.0.summary().workers[rank].commit
    }

    fn entries(&self, rank: usize) -> Result<Vec<Entry>> {
        let entry = |(at, stored): (u64, &store::Entry)| Entry {
            rank,
            name: stored.name().to_vec(),
            kind: stored.kind(),
            detail: stored.detail().to_vec(),
            commit: stored.version(),
            len: stored.size(),
            at,
            fetched: Fetched::default(),
        };
        Ok((0..).zip(self.0.entries(rank)).map(entry).collect())
    }

    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        if entry.len >= OWN_PAGES {
            return self.read_only_bytes(entry);
        }
        entry.fetch_once(|| Ok(self.0.read(self.find(entry))?))
    }

    fn read_only_bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        if entry.fetched.get().is_some() {
            return entry.copy_read_only(self);
        }
        entry.fetch_read_only(|room| Ok(self.0.read_into(self.find(entry), room)?))
    }

    fn read_runs(&self, entry: &Entry, runs: &mut Runs, into: &mut [u8]) -> Result<()> {
        Ok(self.0.read_runs(self.find(entry), runs, into)?)
    }

    fn checkpoint(&self) -> Option<u64> {
        Some(self.0.summary().id)
    }
}
