//! Keyed state over any [`Snapshot`]: a worker's whole state is one component.
//!
//! A state is its commit number, then each value in order of name: a header of four words (commit,
//! length, lengths of name and detail, kind), the name, the detail and the bytes. Headers and bytes
//! start on multiples of 16. The empty string is the state before the first commit.

use std::collections::BTreeMap;

use super::{Keyed, Tag, Version, check_lengths, check_patch};
use crate::{Error, Result, Snapshot};

const ALIGN: usize = 16;

/// One worker's state, as a component holds it.
#[derive(Default)]
pub struct WorkerState {
    commit: u64,
    versions: Vec<Version>,
    encoded: Vec<u8>,
}

pub use WorkerState as State;

impl WorkerState {
    pub fn decode(encoded: Vec<u8>) -> Result<Self> {
        let word = |at: usize| Some(u64::from_le_bytes(*encoded.get(at..)?.first_chunk()?));
        let version_at = |at: usize| {
            let commit = word(at)?;
            let len = word(at + 8)?;
            let lengths = word(at + 16)?;
            let kind = word(at + 24)?;
            let (name, rest) = encoded[at + 32..].split_at_checked(lengths as u32 as usize)?;
            let detail = rest.get(..(lengths >> 32) as usize)?;
            let at = (at + 32 + name.len() + detail.len()).next_multiple_of(ALIGN);
            encoded.get(at..)?.get(..len as usize)?;
            let name = name.to_vec();
            let detail = detail.to_vec();
            Some(Version { name, kind: kind as u8, detail, commit, at: at as u64, len })
        };
        let mut versions = Vec::new();
        let mut at = ALIGN;
        while at < encoded.len() {
            let version =
                version_at(at).ok_or(Error::Damaged("a worker's state is overwritten"))?;
            at = ((version.at + version.len) as usize).next_multiple_of(ALIGN);
            versions.push(version);
        }
        Ok(Self { commit: word(0).unwrap_or(0), versions, encoded })
    }

    /// An empty state whose next commit gets the number `first`, for restoring a checkpoint.
    pub fn before(first: u64) -> Self {
        Self { commit: first.saturating_sub(1), ..Self::default() }
    }

    pub fn commit(&self) -> u64 {
        self.commit
    }

    /// What [`WorkerState::decode`] was given.
    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    pub fn versions(&self) -> &[Version] {
        &self.versions
    }

    /// The bytes of one of this state's versions, given its `at` and `len`.
    pub fn bytes(&self, at: u64, len: u64) -> &[u8] {
        &self.encoded[at as usize..][..len as usize]
    }

    fn find(&self, name: &[u8]) -> Option<&Version> {
        let position = self.versions.binary_search_by(|version| version.name.as_slice().cmp(name));
        position.ok().map(|position| &self.versions[position])
    }
}

fn append(encoded: &mut Vec<u8>, name: &[u8], commit: u64, tag: Tag, bytes: &[u8]) {
    let lengths = name.len() as u64 | (tag.detail.len() as u64) << 32;
    encoded.resize(encoded.len().next_multiple_of(ALIGN), 0);
    encoded.extend(
        [commit, bytes.len() as u64, lengths, tag.kind.into()].map(u64::to_le_bytes).as_flattened(),
    );
    encoded.extend(name.iter().chain(tag.detail));
    encoded.resize(encoded.len().next_multiple_of(ALIGN), 0);
    encoded.extend(bytes);
}

struct Staged {
    kind: u8,
    detail: Vec<u8>,
    bytes: Vec<u8>,
}

/// A worker's handle. Every commit rewrites its whole state.
pub struct Adapter<S: ?Sized> {
    component: usize,
    max_state: usize,
    state: WorkerState,
    /// `None` deletes.
    staged: BTreeMap<Vec<u8>, Option<Staged>>,
    object: Box<S>,
}

impl<S: Snapshot + ?Sized> Adapter<S> {
    /// `state` is what a scan found in the component, after `object` was joined.
    pub fn new(object: Box<S>, component: usize, max_state: usize, state: WorkerState) -> Self {
        Self { component, max_state, state, staged: BTreeMap::new(), object }
    }

    /// The kind and the bytes of a key's staged value.
    #[doc(hidden)]
    pub fn staged(&self, name: &[u8]) -> Option<(u8, &[u8])> {
        let staged = self.staged.get(name)?.as_ref()?;
        Some((staged.kind, &staged.bytes))
    }

    pub fn object(&mut self) -> &mut S {
        &mut self.object
    }
}

impl<S: Snapshot + ?Sized> Keyed for Adapter<S> {
    fn put(&mut self, name: &[u8], tag: Tag, bytes: &[u8]) -> Result<()> {
        let fits = check_lengths(name, tag).and(check_size(bytes.len(), self.max_state));
        fits.inspect_err(|_| self.abort())?;
        let staged = Staged { kind: tag.kind, detail: tag.detail.to_vec(), bytes: bytes.to_vec() };
        self.staged.insert(name.to_vec(), Some(staged));
        Ok(())
    }

    fn patch(&mut self, name: &[u8], offset: u64, bytes: &[u8]) -> Result<()> {
        let mut value = self.staged.remove(name).unwrap_or_else(|| {
            let Version { kind, detail, at, len, .. } = self.state.find(name)?.clone();
            Some(Staged { kind, detail, bytes: self.state.bytes(at, len).to_vec() })
        });
        let len = value.as_ref().map(|value| value.bytes.len() as u64);
        check_patch(name, len, offset, bytes).inspect_err(|_| self.abort())?;
        if let Some(value) = &mut value {
            value.bytes[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        self.staged.insert(name.to_vec(), value);
        Ok(())
    }

    fn delete(&mut self, name: &[u8]) {
        self.staged.insert(name.to_vec(), None);
    }

    fn commit(&mut self) -> Result<u64> {
        let staged = std::mem::take(&mut self.staged);
        let commit = self.state.commit + 1;
        let kept =
            self.state.versions.iter().filter(|old| !staged.contains_key(&old.name)).map(|old| {
                let tag = Tag { kind: old.kind, detail: &old.detail };
                (&old.name, (old.commit, tag, self.state.bytes(old.at, old.len)))
            });
        let written = staged.iter().filter_map(|(name, new)| {
            let new = new.as_ref()?;
            Some((name, (commit, Tag { kind: new.kind, detail: &new.detail }, &new.bytes[..])))
        });
        let mut encoded = commit.to_le_bytes().to_vec();
        for (name, (commit, tag, bytes)) in kept.chain(written).collect::<BTreeMap<_, _>>() {
            append(&mut encoded, name, commit, tag, bytes);
        }
        check_size(encoded.len(), self.max_state)?;
        self.object.update(self.component, &encoded)?;
        self.state = WorkerState::decode(encoded)?;
        Ok(commit)
    }

    fn abort(&mut self) {
        self.staged.clear();
    }

    fn head(&self) -> u64 {
        self.state.commit
    }

    fn find(&self, name: &[u8]) -> Result<Option<Version>> {
        Ok(self.state.find(name).cloned())
    }

    fn read(&self, version: &Version) -> Result<Vec<u8>> {
        Ok(self.state.bytes(version.at, version.len).to_vec())
    }

    fn names(&self) -> Vec<&[u8]> {
        self.state.versions.iter().map(|version| &version.name[..]).collect()
    }
}

fn check_size(bytes: usize, limit: usize) -> Result<()> {
    if bytes > limit { Err(Error::StateTooLarge { bytes, limit }) } else { Ok(()) }
}
