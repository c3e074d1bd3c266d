//! Regular registers: a read that overlaps a write returns the old value or the new one, and the
//! next read may choose differently.
//!
//! Each is a pair of atomic registers, the value and the write in progress. [`Memory::coin`]
//! chooses between them, so a simulator can produce every behaviour that regularity allows. A
//! killed writer leaves its write in progress, flickering, until its successor settles it.

use super::{Access, Port, Space, Version, Wide};
use crate::{Fault, Memory};

/// Single-writer regular registers for byte strings. They start out empty.
#[derive(Clone, Copy, Debug)]
pub struct Regular {
    pairs: Wide,
}

impl Regular {
    pub fn new(space: &mut Space, count: usize, capacity: usize, processes: usize) -> Self {
        Self { pairs: Wide::compact(space, count.saturating_mul(2), capacity, processes) }
    }

    pub fn read(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        into: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let (value, incoming) = pair(index);
        me.memory.as_one_step(Access::Read, self.pairs.registers().offset(value)?, || {
            let takes_new = self.pairs.version(me, incoming)? != Version::default()
                && me.memory.coin()
                && self.pairs.read(me, incoming, into)? != Version::default();
            if !takes_new {
                self.pairs.read(me, value, into)?;
            }
            Ok(())
        })
    }

    pub fn write(&self, me: &Port<impl Memory>, index: usize, value: &[u8]) -> Result<(), Fault> {
        self.pairs.write(me, pair(index).1, value)?;
        self.finish(me, index, value)
    }

    /// Completes the write that this register's writer was killed in, if any.
    pub fn settle(&self, me: &Port<impl Memory>, index: usize) -> Result<(), Fault> {
        let mut value = Vec::new();
        if self.pairs.read(me, pair(index).1, &mut value)? != Version::default() {
            self.finish(me, index, &value)?;
        }
        Ok(())
    }

    fn finish(&self, me: &Port<impl Memory>, index: usize, new: &[u8]) -> Result<(), Fault> {
        let ((value, incoming), words) = (pair(index), self.pairs.registers());
        me.memory.as_one_step(Access::Finish, words.offset(value)?, || {
            self.pairs.write(me, value, new)?;
            words.write(me, incoming, 0)
        })
    }
}

fn pair(index: usize) -> (usize, usize) {
    (index.saturating_mul(2), index.saturating_mul(2).saturating_add(1))
}
