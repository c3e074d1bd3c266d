//! Which bytes of a worker's heap are free, and which have pages behind them. All of it is private.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rangemap::RangeSet;
use shm_registers::{LINE, OsServices};

use crate::{Error, Result};

/// Idle pages up to this much, and a quarter of what is in use, are kept for the next value.
const SLACK: u64 = 4 << 20;

/// The size of the block for `bytes`: at most 3% more, so that a growing value seldom moves.
pub(super) fn block_size(bytes: u64) -> u64 {
    bytes.max(1).next_multiple_of((bytes.next_power_of_two() / 64).max(LINE))
}

pub(super) struct Heap {
    /// Free extents as start → length, and again as (length, start) for the best fit.
    by_start: BTreeMap<u64, u64>,
    by_length: BTreeSet<(u64, u64)>,
    /// Pages known to be committed.
    backed: RangeSet<u64>,
    /// Pages that may be: a successor cannot tell what its predecessor gave back.
    maybe_backed: RangeSet<u64>,
    page: u64,
    slack: u64,
    used: u64,
    freed_since_trim: u64,
}

impl Heap {
    /// A heap over `bounds`, touched up to `top`, in which `blocks` are in use.
    pub(super) fn new(
        bounds: Range<u64>,
        top: u64,
        page: u64,
        mut blocks: Vec<Range<u64>>,
    ) -> Result<Self> {
        let mut heap = Self {
            by_start: BTreeMap::new(),
            by_length: BTreeSet::new(),
            backed: RangeSet::new(),
            maybe_backed: RangeSet::new(),
            page,
            slack: SLACK.min((bounds.end - bounds.start) / 64),
            used: blocks.iter().map(|block| block.end - block.start).sum(),
            freed_since_trim: 0,
        };
        blocks.sort_unstable_by_key(|block| block.start);
        let mut next = bounds.start;
        for block in blocks {
            if block.start < next || block.end > top {
                return Err(Error::Damaged("values overlap, or lie outside their heap"));
            }
            heap.add_extent(next, block.start - next);
            heap.backed.insert(heap.pages_around(&block));
            next = block.end;
        }
        heap.add_extent(next, bounds.end - next);
        if top > bounds.start {
            heap.maybe_backed.insert(heap.pages_around(&(bounds.start..top)));
        }
        heap.freed_since_trim = top - bounds.start - heap.used;
        Ok(heap)
    }

    /// Takes the smallest free extent that fits. Call [`Heap::back`] before touching it.
    pub(super) fn take(&mut self, size: u64) -> Option<Range<u64>> {
        let &(length, start) = self.by_length.range((size, 0)..).next()?;
        self.remove_extent(start, length);
        self.add_extent(start + size, length - size);
        self.used += size;
        Some(start..start + size)
    }

    pub(super) fn back(
        &mut self,
        os: &impl OsServices,
        block: &Range<u64>,
        end: u64,
    ) -> Result<()> {
        let pages = self.pages_around(block);
        while let Some(gap) = self.backed.gaps(&pages).next() {
            self.maybe_backed.insert(gap.clone());
            os.commit_pages(gap.start, gap.end.min(end) - gap.start)?;
            self.backed.insert(gap);
        }
        Ok(())
    }

    pub(super) fn free(&mut self, block: Range<u64>) {
        let Range { mut start, mut end } = block;
        self.used -= end - start;
        self.freed_since_trim += end - start;
        if let Some((&before, &length)) = self.by_start.range(..start).next_back()
            && before + length == start
        {
            self.remove_extent(before, length);
            start = before;
        }
        if let Some(&length) = self.by_start.get(&end) {
            self.remove_extent(end, length);
            end += length;
        }
        self.add_extent(start, end - start);
    }

    /// Gives pages back once enough are idle. The cost is spread over the frees that led to it.
    pub(super) fn trim_if_wasteful(&mut self, os: &impl OsServices) -> Result<()> {
        let allowed = self.slack + self.used / 4;
        if self.freed_since_trim <= allowed {
            return Ok(());
        }
        let resident: u64 = self.maybe_backed.iter().map(|pages| pages.end - pages.start).sum();
        self.freed_since_trim = resident.saturating_sub(self.used);
        if self.freed_since_trim > allowed { self.trim(os) } else { Ok(()) }
    }

    /// Gives pages back unless very few are idle.
    pub(super) fn trim_tightly(&mut self, os: &impl OsServices) -> Result<()> {
        let allowed = (self.slack / 64).max(self.used / 64);
        if self.freed_since_trim > allowed { self.trim(os) } else { Ok(()) }
    }

    /// Gives back every page that holds nothing.
    pub(super) fn trim(&mut self, os: &impl OsServices) -> Result<()> {
        self.freed_since_trim = 0;
        for &(length, start) in self.by_length.range((self.page, 0)..) {
            let pages = start.next_multiple_of(self.page)..(start + length) / self.page * self.page;
            if !pages.is_empty() && self.maybe_backed.overlaps(&pages) {
                self.backed.remove(pages.clone());
                os.release_pages(pages.start, pages.end - pages.start)?;
                self.maybe_backed.remove(pages);
            }
        }
        Ok(())
    }

    fn pages_around(&self, block: &Range<u64>) -> Range<u64> {
        block.start / self.page * self.page..block.end.next_multiple_of(self.page)
    }

    fn add_extent(&mut self, start: u64, length: u64) {
        if length > 0 {
            self.by_start.insert(start, length);
            self.by_length.insert((length, start));
        }
    }

    fn remove_extent(&mut self, start: u64, length: u64) {
        self.by_start.remove(&start);
        self.by_length.remove(&(length, start));
    }
}
