//! Registers of one word: the hardware's own.

use std::sync::atomic::Ordering::SeqCst;

use super::{Port, Space};
use crate::{Fault, LINE, Memory};

/// Atomic registers of 64 bits, each on a cache line of its own. They start at 0.
#[derive(Clone, Copy, Debug)]
pub struct Words {
    at: u64,
    count: usize,
}

impl Words {
    pub fn new(space: &mut Space, count: usize) -> Self {
        Self { at: space.reserve(count, LINE), count }
    }

    pub fn read(&self, me: &Port<impl Memory>, index: usize) -> Result<u64, Fault> {
        me.memory.load(self.offset(index)?, SeqCst)
    }

    pub fn write(&self, me: &Port<impl Memory>, index: usize, value: u64) -> Result<(), Fault> {
        me.memory.store(self.offset(index)?, value, SeqCst)
    }

    /// Adds one and returns the sum.
    pub fn increment(&self, me: &Port<impl Memory>, index: usize) -> Result<u64, Fault> {
        Ok(me.memory.fetch_add(self.offset(index)?, 1)?.wrapping_add(1))
    }

    /// Where a register is. The rest of its line is free.
    #[inline]
    pub fn offset(&self, index: usize) -> Result<u64, Fault> {
        if index < self.count { Ok(self.at + index as u64 * LINE) } else { Err(Fault::OutOfRange) }
    }
}
