//! A local file that remembers the starts for which a replica did not answer.
//!
//! Ids alone cannot tell afterwards whether the directory continues the replica's checkpoints: one
//! that has lost its newest gives their ids to others.

use super::note::Note;
use crate::error::Result;

/// What the starts since the replica last answered have done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unchecked {
    /// The job went on without any checkpoint above this one.
    pub base: u64,
    /// The replica is to be taken over, whoever has it.
    pub fresh: bool,
}

impl Unchecked {
    /// Whether a replica that has held checkpoint `highest` has some that the job has left behind.
    pub fn leaves_behind(&self, highest: Option<u64>) -> bool {
        highest > Some(self.base)
    }
}

/// A line for each replica: the base, `fresh` or `resumed`, and the address.
pub(super) struct UncheckedStarts {
    pub note: Note,
    pub url: String,
}

impl UncheckedStarts {
    pub fn get(&self) -> Result<Option<Unchecked>> {
        Ok(self.note.read()?.lines().find_map(|line| self.parse(line)))
    }

    pub fn add(&self, start: Unchecked) -> Result<()> {
        let before = self.get()?.unwrap_or(start);
        let kind = if before.fresh || start.fresh { "fresh" } else { "resumed" };
        self.set(Some(format!("{} {kind} {}", before.base.min(start.base), self.url)))
    }

    pub fn clear(&self) -> Result<()> {
        self.get()?.map_or(Ok(()), |_| self.set(None))
    }

    fn set(&self, line: Option<String>) -> Result<()> {
        let text = self.note.read()?;
        let others = text.lines().filter(|line| self.parse(line).is_none()).map(String::from);
        self.note.write(line.into_iter().chain(others))
    }

    /// `None` for another replica's line.
    fn parse(&self, line: &str) -> Option<Unchecked> {
        let (base, rest) = line.split_once(' ')?;
        let (kind, _) = rest.split_once(' ').filter(|(_, url)| *url == self.url)?;
        Some(Unchecked { base: base.parse().ok()?, fresh: kind == "fresh" })
    }
}
