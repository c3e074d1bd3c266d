//! A local file that remembers the starts for which a replica did not answer, or was not asked.
//!
//! Ids alone cannot tell afterwards whether the directory continues the replica's checkpoints: one
//! that has lost its newest gives their ids to others.

use std::path::Path;

use super::line_file::{LineFile, WritePermit};
use crate::error::Result;

/// In place of an address, for a start that named none.
const ANY_REPLICA: &str = "*";

/// What the starts since the replica last answered have done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OfflineStart {
    /// The job went on without any checkpoint above this one.
    pub base: u64,
    /// The replica is to be taken over, whoever has it.
    pub fresh: bool,
}

impl OfflineStart {
    /// Whether a replica that has held checkpoint `highest` has some that the job has left behind.
    pub fn leaves_behind(&self, highest: Option<u64>) -> bool {
        highest > Some(self.base)
    }

    fn and(self, other: Self) -> Self {
        Self { base: self.base.min(other.base), fresh: self.fresh || other.fresh }
    }
}

/// Notes a start without a replica, if the directory has had one and may get it back.
pub fn note_start_without_replica(receipt: &Path, base: u64) -> Result<()> {
    if !receipt.exists() {
        return Ok(());
    }
    OfflineStartsFile::beside(receipt, ANY_REPLICA, WritePermit::default())
        .add(OfflineStart { base, fresh: false })
}

/// A line for each replica: the base, `fresh` or `resumed`, and the address.
pub(super) struct OfflineStartsFile {
    pub file: LineFile,
    url: String,
}

impl OfflineStartsFile {
    pub fn beside(receipt: &Path, url: &str, permit: WritePermit) -> Self {
        Self {
            file: LineFile { path: receipt.with_extension("unchecked"), permit },
            url: url.into(),
        }
    }

    pub fn get(&self) -> Result<Option<OfflineStart>> {
        Ok(self.file.read()?.lines().filter_map(|line| self.parse(line)).reduce(OfflineStart::and))
    }

    pub fn add(&self, start: OfflineStart) -> Result<()> {
        let OfflineStart { base, fresh } = self.get()?.unwrap_or(start).and(start);
        let kind = if fresh { "fresh" } else { "resumed" };
        self.set(Some(format!("{base} {kind} {}", self.url)))
    }

    pub fn clear(&self) -> Result<()> {
        self.get()?.map_or(Ok(()), |_| self.set(None))
    }

    fn set(&self, line: Option<String>) -> Result<()> {
        let text = self.file.read()?;
        let others = text.lines().filter(|line| self.parse(line).is_none()).map(String::from);
        self.file.write(line.into_iter().chain(others))
    }

    /// `None` for another replica's line.
    fn parse(&self, line: &str) -> Option<OfflineStart> {
        let (base, rest) = line.split_once(' ')?;
        let (kind, url) = rest.split_once(' ')?;
        if url != self.url && url != ANY_REPLICA {
            return None;
        }
        Some(OfflineStart { base: base.parse().ok()?, fresh: kind == "fresh" })
    }
}
