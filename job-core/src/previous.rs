//! What a resized job keeps of the job before it.
//!
//! The old ranks' values become reserved keys of the new ranks. So they are saved, copied and restored
//! with the new job's own, and no checkpoint depends on another. Each resize makes a *generation* of
//! them. Of an older generation there remain only pieces that nothing has replaced.

use std::sync::Arc;

use snapshot::keyed::reserved;

use crate::source::{Entry, Fetched, Runs, Source};
use crate::{Error, ErrorKind, Result};

/// The kind of value that is a piece of a global array.
pub const PIECE: u8 = 7;

/// The reserved key under which rank 0 has the [`Resize`].
pub const RESIZE_KEY: &str = "resize";

const CARRIED_PREFIX: &str = "previous/";

/// Whose value a new rank carries. Its reserved key is `previous/GENERATION/RANK/NAME`.
#[derive(Clone, Copy)]
pub struct Carried<'a> {
    pub generation: u64,
    pub rank: usize,
    pub name: &'a [u8],
}

impl<'a> Carried<'a> {
    pub fn parse(name: &'a [u8]) -> Option<Self> {
        let key = reserved::key_of(name)?.strip_prefix(CARRIED_PREFIX.as_bytes())?;
        let mut fields = key.splitn(3, |&byte| byte == b'/');
        let generation = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        let rank = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        Some(Self { generation, rank, name: fields.next()? })
    }

    pub fn to_name(self) -> Vec<u8> {
        let mut name =
            reserved::name(&format!("{CARRIED_PREFIX}{}/{}/", self.generation, self.rank));
        name.extend(self.name);
        name
    }
}

/// The last resize. It is stored as little-endian `u64`s, in this order.
pub struct Resize {
    pub generation: u64,
    /// The last commit of each old rank.
    pub commits: Vec<u64>,
}

impl Resize {
    pub fn encode(&self) -> Vec<u8> {
        [self.generation].iter().chain(&self.commits).flat_map(|word| word.to_le_bytes()).collect()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        match bytes.as_chunks() {
            ([generation, commits @ ..], []) if !commits.is_empty() => Ok(Self {
                generation: u64::from_le_bytes(*generation),
                commits: commits.iter().copied().map(u64::from_le_bytes).collect(),
            }),
            _ => Err(Error::new(ErrorKind::Damaged, "the record of the last resize is damaged")),
        }
    }
}

/// The old job, read from a cut of the new one.
pub struct Previous {
    carrier: Arc<dyn Source>,
    commits: Vec<u64>,
    /// By old rank, under their old names. Each keeps the rank and place that `carrier` finds it by.
    entries: Vec<Vec<Entry>>,
}

impl Previous {
    /// `None` if the job was never resized.
    pub fn within(carrier: Arc<dyn Source>) -> Result<Option<Self>> {
        let name = reserved::name(RESIZE_KEY);
        let record = carrier.entries(0)?.into_iter().find(|entry| entry.name == name);
        let Some(record) = record else { return Ok(None) };
        let Resize { generation, commits } = record.lend(&*carrier, Resize::decode)??;
        let mut entries: Vec<Vec<Entry>> = commits.iter().map(|_| Vec::new()).collect();
        for rank in 0..carrier.workers() {
            for entry in carrier.entries(rank)? {
                if let Some(carried) = Carried::parse(&entry.name)
                    && carried.generation == generation
                    && let Some(of_rank) = entries.get_mut(carried.rank)
                {
                    of_rank.push(Entry { name: carried.name.to_vec(), ..entry });
                }
            }
        }
        Ok(Some(Self { carrier, commits, entries }))
    }
}

impl Source for Previous {
    fn workers(&self) -> usize {
        self.commits.len()
    }

    fn commit(&self, rank: usize) -> u64 {
        self.commits[rank]
    }

    fn entries(&self, rank: usize) -> Result<Vec<Entry>> {
        let copy = |entry: &Entry| Entry {
            name: entry.name.clone(),
            detail: entry.detail.clone(),
            fetched: Fetched::default(),
            ..*entry
        };
        Ok(self.entries[rank].iter().map(copy).collect())
    }

    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        self.carrier.bytes(entry)
    }

    fn read_only_bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        self.carrier.read_only_bytes(entry)
    }

    fn read_runs(&self, entry: &Entry, runs: &mut Runs, into: &mut [u8]) -> Result<()> {
        self.carrier.read_runs(entry, runs, into)
    }

    fn checkpoint(&self) -> Option<u64> {
        self.carrier.checkpoint()
    }
}
