//! A local file that says which heads come from this directory.
//!
//! A line holds a writer and the highest head that it has tried to commit, and is durable before
//! that attempt. So a kill cannot lock a directory out, while a copy of it is locked out as soon as
//! the other has committed anything.

use super::line_file::LineFile;
use crate::error::Result;
use crate::format::head::Head;

/// More than one matters when attempts were in flight at a kill, or the directory has had other replicas.
const MAX_LINES: usize = 64;

pub(super) struct Receipt(pub LineFile);

impl Receipt {
    pub fn covers(&self, head: &Head) -> Result<bool> {
        let wrote = |&(writer, highest): &(u64, u64)| match head.writer {
            0 => head.number == highest,
            known => known == writer && head.number <= highest,
        };
        Ok(head.number == 0 || self.read()?.iter().any(wrote))
    }

    /// Records that `writer` is about to commit the head after `base`.
    pub fn record(&self, base: &Head, writer: u64) -> Result<()> {
        let mut lines = self.read()?;
        lines.retain(|(other, _)| *other != writer);
        // However many attempts fail, the line that covers the base must stay.
        lines.sort_by_key(|(other, _)| *other != base.writer);
        lines.insert(0, (writer, base.number + 1));
        lines.truncate(MAX_LINES);
        self.0.write(lines.iter().map(|(writer, highest)| format!("{writer:016x} {highest}")))
    }

    fn read(&self) -> Result<Vec<(u64, u64)>> {
        let parse = |line: &str| {
            let (writer, highest) = line.split_once(' ')?;
            Some((u64::from_str_radix(writer, 16).ok()?, highest.parse().ok()?))
        };
        Ok(self.0.read()?.lines().filter_map(parse).collect())
    }
}
