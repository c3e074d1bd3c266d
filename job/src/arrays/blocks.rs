//! The geometry of pieces: which bytes of one go where in another.

use std::ops::Range;

use crate::{ArrayType, Order, Part};

/// A range of indices in each dimension.
type Ranges = Vec<Range<u64>>;

/// A box of an array that is not empty, and whose elements lie together in a value.
struct Block {
    ranges: Ranges,
    /// The value's elements before this block.
    first: u64,
    /// The elements from one index to the next, in each dimension.
    strides: Vec<u64>,
}

impl Block {
    fn new(ranges: Ranges, first: u64, order: Order) -> Self {
        let mut strides = vec![0; ranges.len()];
        let mut stride = 1;
        for axis in fastest_first(ranges.len(), order) {
            strides[axis] = stride;
            stride *= length(&ranges[axis]);
        }
        Self { ranges, first, strides }
    }

    /// Where in the value the first element of `inner` is.
    fn position_of(&self, inner: &Ranges) -> u64 {
        let distance = |axis: usize| inner[axis].start - self.ranges[axis].start;
        self.first + (0..inner.len()).map(|axis| distance(axis) * self.strides[axis]).sum::<u64>()
    }
}

fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

fn fastest_first(dimensions: usize, order: Order) -> Vec<usize> {
    match order {
        Order::RowMajor => (0..dimensions).rev().collect(),
        Order::ColumnMajor => (0..dimensions).collect(),
    }
}

fn blocks_of(array: &ArrayType) -> Vec<Block> {
    let ranges: Ranges = match &array.part {
        Part::Whole => array.shape.iter().map(|&len| 0..len).collect(),
        Part::Box { offset, shape } => {
            offset.iter().zip(shape).map(|(&start, len)| start..start + len).collect()
        }
        &Part::Flat { start, len } => return flat_blocks(array, start..start + len),
    };
    if ranges.iter().any(Range::is_empty) {
        return Vec::new();
    }
    vec![Block::new(ranges, 0, array.order)]
}

/// A flat range is the rest of a row, whole rows, whole planes and so on, and down again.
fn flat_blocks(array: &ArrayType, elements: Range<u64>) -> Vec<Block> {
    let mut blocks = Vec::new();
    let mut next = elements.start;
    while next < elements.end {
        let mut ranges = vec![0..0; array.shape.len()];
        let mut count = 1;
        let mut stride = 1;
        for axis in fastest_first(array.shape.len(), array.order) {
            let len = array.shape[axis];
            let index = next / stride % len;
            // It can grow along this axis only if it spans all the faster ones.
            let room = if count == stride { (elements.end - next) / stride } else { 1 };
            let taken = room.min(len - index);
            ranges[axis] = index..index + taken;
            count *= taken;
            stride *= len;
        }
        blocks.push(Block::new(ranges, next - elements.start, array.order));
        next += count;
    }
    blocks
}

fn intersection(one: &Ranges, other: &Ranges) -> Option<Ranges> {
    let common = |(one, other): (&Range<u64>, &Range<u64>)| {
        let range = one.start.max(other.start)..one.end.min(other.end);
        (!range.is_empty()).then_some(range)
    };
    one.iter().zip(other).map(common).collect()
}

/// Boxes that make up `outer` without `inner`, which lies in it.
fn difference(mut outer: Ranges, inner: &Ranges) -> Vec<Ranges> {
    let mut rest = Vec::new();
    for axis in 0..outer.len() {
        for side in [outer[axis].start..inner[axis].start, inner[axis].end..outer[axis].end] {
            if !side.is_empty() {
                outer[axis] = side;
                rest.push(outer.clone());
            }
        }
        outer[axis] = inner[axis].clone();
    }
    rest
}

/// The part of an array that a reader wants, and what of it no piece has given yet.
pub(super) struct Wanted {
    blocks: Vec<Block>,
    /// Each with the number of the block that it is in.
    missing: Vec<(usize, Ranges)>,
    element_size: u64,
}

impl Wanted {
    /// The type must be valid.
    pub(super) fn new(array: &ArrayType, element_size: u64) -> Self {
        let blocks = blocks_of(array);
        let missing = blocks.iter().map(|block| block.ranges.clone()).enumerate().collect();
        Self { blocks, missing, element_size }
    }

    /// The index of an element that is missing.
    pub(super) fn gap(&self) -> Option<Vec<u64>> {
        let (_, ranges) = self.missing.first()?;
        Some(ranges.iter().map(|range| range.start).collect())
    }

    /// The copies that bring what is missing from a piece of the same array.
    pub(super) fn take_from(&mut self, piece: &ArrayType) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        for from in blocks_of(piece) {
            for (number, ranges) in std::mem::take(&mut self.missing) {
                let Some(common) = intersection(&ranges, &from.ranges) else {
                    self.missing.push((number, ranges));
                    continue;
                };
                let to = &self.blocks[number];
                transfers.push(Transfer::new(&common, &from, piece.order, to, self.element_size));
                let rest = difference(ranges, &common);
                self.missing.extend(rest.into_iter().map(|ranges| (number, ranges)));
            }
        }
        transfers
    }
}

/// The runs of bytes that copy one box: an offset in the piece, which rises, and a range of the
/// reader's buffer.
pub(super) struct Transfer {
    from: usize,
    to: usize,
    run: usize,
    /// Those that a run does not span, the fastest first.
    axes: Vec<Axis>,
    is_done: bool,
}

struct Axis {
    index: usize,
    len: usize,
    from_stride: usize,
    to_stride: usize,
}

impl Transfer {
    fn new(ranges: &Ranges, from: &Block, order: Order, to: &Block, element_size: u64) -> Self {
        let bytes = |elements: u64| (elements * element_size) as usize;
        let mut run = bytes(1);
        let mut axes = Vec::new();
        for axis in fastest_first(ranges.len(), order) {
            let len = length(&ranges[axis]) as usize;
            let from_stride = bytes(from.strides[axis]);
            let to_stride = bytes(to.strides[axis]);
            if axes.is_empty() && from_stride == run && to_stride == run {
                run *= len;
            } else if len > 1 {
                axes.push(Axis { index: 0, len, from_stride, to_stride });
            }
        }
        let from = bytes(from.position_of(ranges));
        let to = bytes(to.position_of(ranges));
        Self { from, to, run, axes, is_done: false }
    }

    fn advance(&mut self) {
        for axis in &mut self.axes {
            if axis.index + 1 < axis.len {
                axis.index += 1;
                self.from += axis.from_stride;
                self.to += axis.to_stride;
                return;
            }
            self.from -= axis.index * axis.from_stride;
            self.to -= axis.index * axis.to_stride;
            axis.index = 0;
        }
        self.is_done = true;
    }
}

impl Iterator for Transfer {
    type Item = (usize, Range<usize>);

    fn next(&mut self) -> Option<Self::Item> {
        if self.is_done {
            return None;
        }
        let run = (self.from, self.to..self.to + self.run);
        self.advance();
        Some(run)
    }
}
