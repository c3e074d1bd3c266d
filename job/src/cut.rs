//! Cuts: all workers' state at one instant, live or stored.

use std::collections::BTreeMap;
use std::ops::{Deref, Index};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use job_core::source::{Entry, InPlace, Source};
use once_cell::race::OnceBox;
use snapshot::keyed::{Tag, reserved, shared};

use crate::value::is_array;
use crate::{Error, ErrorKind, FromValue, Result, Type, Value};

/// Searching a worker's table beats sorting it for this many lookups, or more.
const LOOKUPS_WITHOUT_INDEX: u8 = 16;

/// Every worker's keys, and the shared keys, as they were at one instant. `cut[rank]` is one
/// worker's.
///
/// A live cut reads values in place. While it is held it takes one of the job's seats, and keeps
/// one old version of each value that has changed since. It delays nobody.
pub struct Cut {
    /// The workers', and then the shared one.
    states: Box<[State]>,
    pub(crate) source: Arc<dyn Source>,
}

impl Cut {
    #[inline]
    pub(crate) fn new(source: Arc<dyn Source>) -> Self {
        let count = source.workers();
        let state = |rank| State {
            source: SourceOfCut(NonNull::from(&*source)),
            rank,
            index: OnceBox::new(),
            lookups: 0.into(),
        };
        let states = (0..count + 1).map(|rank| state((rank < count).then_some(rank))).collect();
        Self { states, source }
    }

    /// Each worker's state, by rank.
    #[inline]
    pub fn workers(&self) -> &[State] {
        &self.states[..self.states.len() - 1]
    }

    /// The shared keys, each with its last write.
    pub fn shared(&self) -> &State {
        &self.states[self.states.len() - 1]
    }

    /// The checkpoint that this was read from; `None` for a live cut.
    pub fn checkpoint(&self) -> Option<u64> {
        self.source.checkpoint()
    }

    /// The step that all workers are on: that of a checkpoint, or of the line. `None` if they have
    /// none, or differ, as they may in a live cut.
    pub fn step(&self) -> Option<u64> {
        self.source.common_step().ok()?
    }
}

impl Index<usize> for Cut {
    type Output = State;

    #[inline]
    fn index(&self, rank: usize) -> &State {
        &self.workers()[rank]
    }
}

/// A state's way to its cut's source. Counting these would cost two atomic steps a worker.
struct SourceOfCut(NonNull<dyn Source>);

#[allow(unsafe_code)]
// SAFETY: it is only a shared reference, and a source is `Sync`.
unsafe impl Send for SourceOfCut {}
#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl Sync for SourceOfCut {}

impl Deref for SourceOfCut {
    type Target = dyn Source;

    #[inline]
    #[allow(unsafe_code)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: a state never leaves its cut, which keeps the source alive and in place.
        unsafe { self.0.as_ref() }
    }
}

/// One worker's keys in a [`Cut`], or the shared ones.
pub struct State {
    source: SourceOfCut,
    /// `None` for the shared keys.
    rank: Option<usize>,
    /// Sorted by key. The cell takes no lock, because a fork would leave it taken in the child.
    index: OnceBox<Result<Vec<(String, Entry)>>>,
    lookups: AtomicU8,
}

impl State {
    /// The number of the worker's last commit in the cut: 0 before its first, and for shared keys.
    pub fn commit(&self) -> u64 {
        self.rank.map_or(0, |rank| self.source.commit(rank))
    }

    /// The worker's newest step in the cut: `None` before its first, and for shared keys.
    pub fn step(&self) -> Option<u64> {
        self.source.step(self.rank?).ok()?
    }

    /// As [`State::get`], of a worker's key that users never see.
    #[doc(hidden)]
    pub fn get_reserved<T: for<'a> FromValue<'a>>(&self, key: &str) -> Result<Option<T>> {
        let Some(rank) = self.rank else { return Ok(None) };
        let name = reserved::name(key);
        let entry = self.source.entries(rank)?.into_iter().find(|entry| entry.name == name);
        let Some(entry) = entry else { return Ok(None) };
        let tag = Tag { kind: entry.kind, detail: &entry.detail };
        Value { tag, bytes: self.source.bytes(&entry)? }.to().map(Some)
    }

    /// A key's value. `&[u8]`, `&str`, `&[f64]` and [`Value`] borrow it without a copy.
    ///
    /// # Errors
    /// `Type` if the value is not a `T`, and those of [`Item::value`].
    pub fn get<'a, T: FromValue<'a>>(&'a self, key: &str) -> Result<Option<T>> {
        self.value(key)?.map(|value| value.to().map_err(|error| error.about_key(key))).transpose()
    }

    /// Every key in order, with its type and size. No value is read until it is asked for.
    ///
    /// # Errors
    /// `Damaged` if the list of keys is.
    pub fn items(&self) -> Result<impl ExactSizeIterator<Item = Item<'_>>> {
        Ok(self.index()?.iter().map(|(key, entry)| Item { state: self, key, entry }))
    }

    /// A key's value, for languages that cannot keep a program from writing to it. If `is_viewed`
    /// says yes to whether it is an array and to its size, its pages cannot be written.
    #[doc(hidden)]
    pub fn view(
        &self,
        key: &str,
        is_viewed: impl Fn(bool, u64) -> bool,
    ) -> Result<Option<Value<'_>>> {
        let needs_protection = |tag: Tag, size| size > 0 && is_viewed(is_array(tag.kind), size);
        if let Some(live) = self.source.in_place() {
            let Some(value) = self.value(key)? else { return Ok(None) };
            if !needs_protection(value.tag, value.bytes.len() as u64) {
                return Ok(Some(value));
            }
            if let Some(bytes) = live.read_only(value.bytes) {
                return Ok(Some(Value { bytes, ..value }));
            }
        }
        let Some(item) = self.item(key)? else { return Ok(None) };
        if !needs_protection(item.tag(), item.size()) {
            return item.value().map(Some);
        }
        Ok(Some(Value { tag: item.tag(), bytes: self.source.read_only_bytes(item.entry)? }))
    }

    fn value(&self, key: &str) -> Result<Option<Value<'_>>> {
        // Threads may lose a count here, which only delays the index.
        let lookups = self.lookups.load(Relaxed);
        if let Some(live) = self.source.in_place().filter(|_| lookups < LOOKUPS_WITHOUT_INDEX) {
            self.lookups.store(lookups + 1, Relaxed);
            return match self.rank {
                Some(rank) => find(live, rank, key.as_bytes()),
                None => last_write(live, key),
            };
        }
        self.item(key)?.map(|item| item.value()).transpose()
    }

    fn item(&self, key: &str) -> Result<Option<Item<'_>>> {
        let index = self.index()?;
        let found = index.binary_search_by(|(other, _)| other.as_str().cmp(key)).ok();
        Ok(found.map(|at| Item { state: self, key: &index[at].0, entry: &index[at].1 }))
    }

    fn index(&self) -> Result<&[(String, Entry)]> {
        self.index.get_or_init(|| Box::new(self.build_index())).as_deref().map_err(Error::clone)
    }

    fn build_index(&self) -> Result<Vec<(String, Entry)>> {
        let ticket = |entry: &Entry| shared::split_ticket(&entry.detail).0;
        let mut index = BTreeMap::new();
        for rank in self.rank.map_or(0..self.source.workers(), |rank| rank..rank + 1) {
            for entry in self.source.entries(rank)? {
                let key = match (self.rank, shared::key_of(&entry.name)) {
                    (Some(_), None) => &entry.name,
                    (None, Some(key)) if reserved::key_of(&entry.name).is_none() => key,
                    _ => continue,
                };
                let key = String::from_utf8(key.to_vec());
                let key = key.map_err(|_| Error::new(ErrorKind::Damaged, "a key is not text"))?;
                if index.get(&key).is_none_or(|rival| ticket(rival) < ticket(&entry)) {
                    index.insert(key, entry);
                }
            }
        }
        Ok(index.into_iter().collect())
    }
}

#[inline(always)]
fn find<'a>(live: &'a InPlace, rank: usize, name: &[u8]) -> Result<Option<Value<'a>>> {
    Ok(live.find(rank, name)?.map(|(tag, bytes)| Value { tag, bytes }))
}

fn last_write<'a>(live: &'a InPlace, key: &str) -> Result<Option<Value<'a>>> {
    let name = shared::copy_name(key.as_bytes());
    let mut last = None;
    for rank in 0..live.workers() {
        if let Some(mut copy) = find(live, rank, &name)? {
            let (ticket, detail) = shared::split_ticket(copy.tag.detail);
            copy.tag.detail = detail;
            if last.is_none_or(|(highest, _)| highest < ticket) {
                last = Some((ticket, copy));
            }
        }
    }
    Ok(last.map(|(_, value)| value))
}

/// One key of a [`State`].
#[derive(Clone, Copy)]
pub struct Item<'a> {
    state: &'a State,
    key: &'a str,
    entry: &'a Entry,
}

impl<'a> Item<'a> {
    /// The key's name.
    pub fn key(&self) -> &'a str {
        self.key
    }

    /// The value's length in bytes.
    pub fn size(&self) -> u64 {
        self.entry.len
    }

    /// The value's type.
    ///
    /// # Errors
    /// Those of [`Value::value_type`].
    pub fn value_type(&self) -> Result<Type> {
        Type::of(self.tag())
    }

    /// From a checkpoint, this reads and verifies the value, and keeps it as long as the cut.
    ///
    /// # Errors
    /// From a checkpoint: `NotFound` if it has been pruned, `Damaged` if a checksum is wrong, or `Io`.
    pub fn value(&self) -> Result<Value<'a>> {
        Ok(Value { tag: self.tag(), bytes: self.state.source.bytes(self.entry)? })
    }

    /// Lends the value to `look`, and keeps nothing: the way through a checkpoint larger than memory.
    ///
    /// # Errors
    /// Those of [`Item::value`].
    pub fn read<R>(&self, look: impl FnOnce(Value) -> R) -> Result<R> {
        let tag = self.tag();
        self.entry.lend(&*self.state.source, |bytes| look(Value { tag, bytes }))
    }

    fn tag(&self) -> Tag<'a> {
        let Entry { kind, detail, .. } = self.entry;
        let detail =
            if self.state.rank.is_some() { detail } else { shared::split_ticket(detail).1 };
        Tag { kind: *kind, detail }
    }
}
