//! Registers of one word: the hardware's own.

use std::sync::atomic::Ordering::SeqCst;

use super::port::Port;
use super::space::Space;
use crate::fault::Fault;
use crate::memory::{LINE, Memory};

/// Atomic registers of 64 bits, each on a cache line of its own. They start at 0.
#[derive(Clone, Copy, Debug)]
pub struct Words {
    at: u64,
    count: usize,
}

impl Words {
    /// Lays out `count` registers.
    pub fn new(space: &mut Space, count: usize) -> Self {
        Self { at: space.reserve(count, LINE), count }
    }

    /// Returns a register's value.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn read(&self, me: &Port<impl Memory>, index: usize) -> Result<u64, Fault> {
        me.memory.load(self.offset(index)?, SeqCst)
    }

    /// Replaces a register's value.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn write(&self, me: &Port<impl Memory>, index: usize, value: u64) -> Result<(), Fault> {
        me.memory.store(self.offset(index)?, value, SeqCst)
    }

    /// Adds one and returns the sum.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn increment(&self, me: &Port<impl Memory>, index: usize) -> Result<u64, Fault> {
        Ok(me.memory.fetch_add(self.offset(index)?, 1)?.wrapping_add(1))
    }

    /// Where a register is. The rest of its line is free.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register.
    #[inline]
    pub fn offset(&self, index: usize) -> Result<u64, Fault> {
        if index < self.count { Ok(self.at + index as u64 * LINE) } else { Err(Fault::OutOfRange) }
    }
}
