//! Patches. Every version is contiguous, so that a reader can have it as a slice. A patch therefore
//! brings an old buffer up to date, and costs its own bytes plus those that this buffer has missed.

use shm_registers::{Memory, OsServices};

use super::state::Writer;
use crate::Result;
use crate::keyed::{self, Tag, Version};
use crate::stamped::key::STAGED;
use crate::stamped::stale::Stale;
use crate::stamped::table::{Contents, OPEN};

impl<M: Memory + OsServices> Writer<M> {
    pub(super) fn stage_patch(&mut self, name: &[u8], offset: u64, bytes: &[u8]) -> Result<()> {
        self.review_pledges()?;
        let key = self.keys.number(name).map(|number| &self.keys.all[number]);
        let base = key.and_then(|key| {
            key.position(if key.touched { STAGED } else { OPEN }).map(|at| (at, &key.buffers[at]))
        });
        let len = base.map(|(_, buffer)| buffer.contents.len);
        keyed::check_patch(name, len, offset, bytes)?;
        let (mut position, base) = base.expect("checked above");
        let committed =
            (base.until == OPEN).then(|| base.contents.version(&self.memory, base.from));
        let number = self.touch(name);
        if let Some(committed) = committed {
            position = self.stage_copy(number, &committed?)?;
        }
        let buffers = &mut self.keys.all[number].buffers;
        let others = buffers.iter_mut().filter(|buffer| buffer.until != STAGED);
        for stale in others.filter_map(|buffer| buffer.stale.as_mut()) {
            stale.mark(&(offset..offset + bytes.len() as u64));
        }
        let Contents { at, len, .. } = buffers[position].contents;
        self.fill(at + offset, bytes, len)
    }

    /// Stages a buffer that holds the same bytes as the key's committed value.
    fn stage_copy(&mut self, number: usize, value: &Version) -> Result<usize> {
        let position =
            self.stage(number, Tag { kind: value.kind, detail: &value.detail }, value.len)?;
        let key = &mut self.keys.all[number];
        key.patched = true;
        let buffer = &mut key.buffers[position];
        let at = buffer.contents.at;
        match &mut buffer.stale {
            Some(stale) => {
                while let Some(run) = stale.pop() {
                    self.memory.copy(value.at + run.start, at + run.start, run.end - run.start)?;
                }
            }
            None => self.memory.copy(value.at, at, value.len)?,
        }
        for buffer in key.buffers.iter_mut().filter(|buffer| buffer.until >= OPEN) {
            buffer.stale.get_or_insert_with(|| Stale::none(value.len));
        }
        Ok(position)
    }
}
