//! Where a cut's values come from.

use std::mem::ManuallyDrop;
use std::sync::OnceLock;

use shm_registers::Mapped;
use snapshot::keyed::{Tag, Version, adapter};
use snapshot::stamped;

use crate::host::Seat;
use crate::{Error, Result, Value};

/// A value as a worker holds it. A copy of a shared key still has its mark and ticket.
pub(crate) struct Entry {
    pub(crate) rank: usize,
    pub(crate) name: Vec<u8>,
    pub(crate) kind: u8,
    pub(crate) detail: Vec<u8>,
    pub(crate) commit: u64,
    pub(crate) len: u64,
    /// Where the source finds the bytes, and where it may keep them once fetched.
    pub(crate) at: u64,
    pub(crate) fetched: OnceLock<Vec<u8>>,
}

impl Entry {
    fn of(rank: usize, version: Version) -> Self {
        let Version { name, kind, detail, commit, at, len, .. } = version;
        Self { rank, name, kind, detail, commit, len, at, fetched: OnceLock::new() }
    }

    /// Lends the bytes to `look`. If they must be fetched for that, they are not kept.
    pub(crate) fn lend<R>(&self, source: &dyn Source, look: impl FnOnce(&[u8]) -> R) -> Result<R> {
        if let Some(bytes) = self.fetched.get() {
            return Ok(look(bytes));
        }
        let (name, detail) = (self.name.clone(), self.detail.clone());
        source.bytes(&Self { name, detail, fetched: OnceLock::new(), ..*self }).map(look)
    }

    pub(crate) fn fetch_once(&self, fetch: impl FnOnce() -> Result<Vec<u8>>) -> Result<&[u8]> {
        match self.fetched.get() {
            Some(bytes) => Ok(bytes),
            None => fetch().map(|bytes| &self.fetched.get_or_init(|| bytes)[..]),
        }
    }
}

pub(crate) trait Source: Send + Sync {
    fn workers(&self) -> usize;

    fn commit(&self, rank: usize) -> u64;

    fn entries(&self, rank: usize) -> Result<Vec<Entry>>;

    /// The bytes of one of this source's entries.
    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]>;

    fn checkpoint(&self) -> Option<u64> {
        None
    }

    fn in_place(&self) -> Option<&InPlace> {
        None
    }
}

/// A `stamped` cut in a mapped segment.
pub(crate) struct InPlace {
    cut: ManuallyDrop<stamped::Cut<Mapped>>,
    seat: Seat,
}

impl InPlace {
    #[inline]
    pub(crate) fn new(cut: stamped::Cut<Mapped>, seat: Seat) -> Self {
        Self { cut: ManuallyDrop::new(cut), seat }
    }

    #[inline(always)]
    pub(super) fn find(&self, rank: usize, name: &[u8]) -> Result<Option<Value<'_>>> {
        let Some(place) = self.held()?.locate(rank, name)? else { return Ok(None) };
        let tag = Tag { kind: place.kind, detail: self.lend(place.detail_at, place.detail_len)? };
        Ok(Some(Value { tag, bytes: self.lend(place.at, place.len)? }))
    }

    pub(crate) fn check_seat(&self) -> Result<()> {
        Ok(self.held()?.check_seat()?)
    }

    fn held(&self) -> Result<&stamped::Cut<Mapped>> {
        if self.seat.is_held() { Ok(&self.cut) } else { Err(Error::forked()) }
    }

    #[allow(unsafe_code)]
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

    fn in_place(&self) -> Option<&InPlace> {
        Some(self)
    }
}

/// The result of a scan under any other protocol.
pub(crate) struct Copied(pub(crate) Vec<adapter::State>);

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

pub(crate) struct Stored(pub(crate) store::Checkpoint);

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
            fetched: OnceLock::new(),
        };
        Ok((0..).zip(self.0.entries(rank)).map(entry).collect())
    }

    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        entry.fetch_once(|| Ok(self.0.read(&self.0.entries(entry.rank)[entry.at as usize])?))
    }

    fn checkpoint(&self) -> Option<u64> {
        Some(self.0.summary().id)
    }
}
