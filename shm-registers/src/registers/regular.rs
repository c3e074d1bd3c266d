//! Regular registers: a read that overlaps a write returns the old value or the new one, and the
//! next read may choose differently.
//!
//! Each is a pair of atomic registers, the value and the write in progress. [`Memory::coin`]
//! chooses between them, so a simulator can produce every behaviour that regularity allows. A
//! killed writer leaves its write in progress, flickering, until its successor settles it.

use super::port::Port;
use super::space::Space;
use super::wide::{Version, Wide};
use crate::fault::Fault;
use crate::memory::{Access, Memory};

/// Single-writer regular registers for byte strings. They start out empty.
#[derive(Clone, Copy, Debug)]
pub struct Regular {
    pairs: Wide,
}

impl Regular {
    /// Lays out `count` registers for values of up to `capacity` bytes.
    pub fn new(space: &mut Space, count: usize, capacity: usize, processes: usize) -> Self {
        Self { pairs: Wide::compact(space, count.saturating_mul(2), capacity, processes) }
    }

    /// Replaces `into` with the value.
    ///
    /// # Errors
    /// As for [`Wide::read`].
    pub fn read(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        into: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let (value, incoming) = pair(index);
        me.memory.as_one_step(Access::Read, self.pairs.registers().offset(value)?, || {
            let is_being_written = self.pairs.version(me, incoming)? != Version::default();
            if is_being_written && me.memory.coin() {
                let version = self.pairs.read(me, incoming, into)?;
                if version != Version::default() {
                    return Ok(());
                }
            }
            self.pairs.read(me, value, into)?;
            Ok(())
        })
    }

    /// Replaces a register's value.
    ///
    /// # Errors
    /// As for [`Wide::write`].
    pub fn write(&self, me: &Port<impl Memory>, index: usize, value: &[u8]) -> Result<(), Fault> {
        self.pairs.write(me, pair(index).1, value)?;
        self.finish(me, index, value)
    }

    /// Completes the write that this register's writer was killed in, if any.
    ///
    /// # Errors
    /// As for [`Wide::read`].
    pub fn settle(&self, me: &Port<impl Memory>, index: usize) -> Result<(), Fault> {
        let mut value = Vec::new();
        let unfinished = self.pairs.read(me, pair(index).1, &mut value)?;
        if unfinished != Version::default() {
            self.finish(me, index, &value)?;
        }
        Ok(())
    }

    fn finish(&self, me: &Port<impl Memory>, index: usize, new: &[u8]) -> Result<(), Fault> {
        let (value, incoming) = pair(index);
        let words = self.pairs.registers();
        me.memory.as_one_step(Access::Finish, words.offset(value)?, || {
            self.pairs.write(me, value, new)?;
            words.write(me, incoming, 0)
        })
    }
}

fn pair(index: usize) -> (usize, usize) {
    (index.saturating_mul(2), index.saturating_mul(2).saturating_add(1))
}
