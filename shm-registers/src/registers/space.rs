//! Laying registers out in memory.

use crate::memory::LINE;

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

    pub(super) fn overflow(&mut self) {
        self.end = u64::MAX;
    }
}

/// The bits that hold every number up to `largest`.
pub fn bits_for(largest: usize) -> u32 {
    usize::BITS - largest.leading_zeros()
}
