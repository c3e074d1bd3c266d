//! The registers that the papers assume, built from words.
//!
//! Each type here is an array of registers, and holds only their offsets: all state is in memory,
//! which starts out zeroed. So every process lays the same arrays out in a [`Space`], in the same
//! order, and a killed process's successor has nothing to recover. Every operation is wait-free.

mod linked;
mod regular;
mod wide;
mod words;

pub use linked::{Link, Linked};
pub use regular::Regular;
pub use wide::{Cached, Version, Wide};
pub use words::Words;

use crate::LINE;

/// A process's access to registers. At most one live port may have a given number.
#[derive(Clone, Debug)]
pub struct Port<M> {
    pub memory: M,
    pub process: usize,
}

/// What an operation does to a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Also load-linked and validate.
    Read,
    Write,
    /// Compare-and-swap, store-conditional or fetch-and-add.
    Modify,
    /// The end of a write that is not atomic. It is no step of its own.
    Finish,
}

/// Hands out offsets, from 0 upwards.
#[derive(Debug, Default)]
pub struct Space {
    end: u64,
}

impl Space {
    /// What a process can map.
    const LARGEST: u64 = 1 << 47;

    /// The offset of `count` items of `bytes` each. It is a multiple of [`LINE`].
    pub fn reserve(&mut self, count: usize, bytes: u64) -> u64 {
        let at = self.end;
        let end = at.saturating_add(bytes.saturating_mul(count as u64));
        self.end = end.checked_next_multiple_of(LINE).unwrap_or(u64::MAX);
        at
    }

    /// The bytes handed out. `None` if they are too many, and then no offset may be used.
    pub fn size(&self) -> Option<u64> {
        Some(self.end).filter(|&end| end <= Self::LARGEST)
    }

    fn overflow(&mut self) {
        self.end = u64::MAX;
    }
}

/// The bits that hold every number up to `largest`.
pub fn bits_for(largest: usize) -> u32 {
    usize::BITS - largest.leading_zeros()
}
