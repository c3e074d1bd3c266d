//! The parts of an old buffer that patches have changed since it was the value.

use std::ops::Range;

/// The unit in which a buffer catches up.
const CHUNK: u64 = 1024;

/// A set of chunks. The list makes catching up cost what was changed, whatever the value's size,
/// and the bits keep the list free of repeats.
pub(super) struct Stale {
    len: u64,
    bits: Vec<u64>,
    runs: Vec<Range<u64>>,
}

impl Stale {
    /// Nothing is stale yet, in a value of `len` bytes.
    pub(super) fn none(len: u64) -> Box<Self> {
        Box::new(Self { len, bits: vec![0; len.div_ceil(CHUNK * 64) as usize], runs: Vec::new() })
    }

    pub(super) fn mark(&mut self, bytes: &Range<u64>) {
        for chunk in bytes.start / CHUNK..bytes.end.div_ceil(CHUNK) {
            let word = &mut self.bits[(chunk / 64) as usize];
            let bit = 1 << (chunk % 64);
            if *word & bit == 0 {
                *word |= bit;
                match self.runs.last_mut() {
                    Some(run) if run.end == chunk => run.end += 1,
                    _ => self.runs.push(chunk..chunk + 1),
                }
            }
        }
    }

    /// Removes and returns one stale range of bytes.
    pub(super) fn pop(&mut self) -> Option<Range<u64>> {
        let run = self.runs.pop()?;
        for chunk in run.clone() {
            self.bits[(chunk / 64) as usize] &= !(1 << (chunk % 64));
        }
        Some(run.start * CHUNK..self.len.min(run.end * CHUNK))
    }
}
