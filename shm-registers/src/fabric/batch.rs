//! Small writes that wait to leave as one atomic operation.

use std::ffi::c_int;
use std::ops::Range;

use super::ranges::overlap;
use super::sys::{FI_UINT8, FI_UINT64, RemoteSpan};
use crate::memory::WORD;

/// With its headers, this much fits the provider's buffer.
pub(super) const MOST_BYTES: usize = 768;

/// The pieces of a batch arrive in no promised order, so they must not overlap.
pub(super) struct Batch {
    pub(super) datatype: c_int,
    /// Words, for their alignment. The first `len` bytes count.
    pub(super) data: Box<[u64; MOST_BYTES / WORD as usize]>,
    pub(super) pieces: Vec<RemoteSpan>,
    len: usize,
    ranges: Vec<Range<u64>>,
}

impl Batch {
    /// An operation has one type of element: so one batch for words, and one for other bytes.
    pub(super) fn pair() -> [Self; 2] {
        [FI_UINT64, FI_UINT8].map(Self::new)
    }

    /// Which of the pair takes a range.
    pub(super) fn index_for(range: &Range<u64>) -> usize {
        usize::from(!(range.start | range.end).is_multiple_of(WORD))
    }

    pub(super) fn new(datatype: c_int) -> Self {
        Self { datatype, data: Box::new([0; _]), pieces: Vec::new(), len: 0, ranges: Vec::new() }
    }

    pub(super) fn overlaps(&self, range: &Range<u64>) -> bool {
        self.ranges.iter().any(|held| overlap(held, range))
    }

    pub(super) fn has_room(&self, bytes: usize, most_pieces: usize) -> bool {
        self.pieces.len() < most_pieces && self.len + bytes <= MOST_BYTES
    }

    /// `span` counts in bytes.
    pub(super) fn push(&mut self, range: Range<u64>, span: RemoteSpan, bytes: &[u8]) {
        bytemuck::cast_slice_mut(&mut self.data[..])[self.len..][..bytes.len()]
            .copy_from_slice(bytes);
        self.len += bytes.len();
        let element = if self.datatype == FI_UINT64 { WORD as usize } else { 1 };
        self.pieces.push(RemoteSpan { count: span.count / element, ..span });
        self.ranges.push(range);
    }
}
