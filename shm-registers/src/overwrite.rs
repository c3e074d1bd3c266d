//! Rewriting a long buffer that other processors may have read.
//!
//! An ordinary store must first take its line away from every cache that holds it. Between cores
//! that share no cache this makes a copy seven times slower. A streaming store does not wait for
//! that, but is slower between near cores, and leaves readers nothing in cache. Which case holds
//! changes as threads move, so each thread times both ways as it goes.

use std::arch::x86_64::{_mm_lfence, _mm_mfence, _rdtsc};
use std::cell::Cell;

use crate::copy::{copy, stream};

/// From this length on, timing the copy costs under a hundredth of it.
pub(crate) const WORTH_TIMING: usize = 128 << 10;
/// This much is always stored the ordinary way, to learn what that would cost the rest.
const SAMPLE: usize = 8 << 10;

/// Clock ticks a byte, lately.
#[derive(Clone, Copy, Default)]
struct Costs {
    ordinary: f32,
    streaming: f32,
}

impl Costs {
    fn sampled(&mut self, sample: f32) {
        // An average, since readers take only some of the buffers. An interrupt counts for little.
        self.ordinary += (sample.min(4.0 * self.streaming) - self.ordinary) / 4.0;
        // An estimate that is not renewed fades, so that streaming is tried again now and then.
        self.streaming *= 0.999;
    }

    fn should_stream(&self) -> bool {
        self.streaming <= self.ordinary
    }

    fn streamed(&mut self, cost: f32) {
        self.streaming = if self.streaming > 0.0 { cost.min(2.0 * self.streaming) } else { cost };
    }
}

/// # Safety
/// As for [`copy`], with no overlap and at least [`WORTH_TIMING`] bytes.
#[inline(never)]
pub(crate) unsafe fn overwrite(from: *const u8, to: *mut u8, len: usize) {
    thread_local!(static COSTS: Cell<Costs> = Cell::default());
    let mut costs = COSTS.get();
    let rest = len - SAMPLE;
    // SAFETY: the sample and the rest lie inside the caller's ranges.
    unsafe {
        costs.sampled(cost_of(SAMPLE, || copy(from, to, SAMPLE)));
        if costs.should_stream() {
            costs.streamed(cost_of(rest, || stream(from.add(SAMPLE), to.add(SAMPLE), rest)));
        } else {
            copy(from.add(SAMPLE), to.add(SAMPLE), rest);
        }
    }
    COSTS.set(costs);
}

/// The fences also keep streaming stores from passing earlier ones.
fn cost_of(len: usize, work: impl FnOnce()) -> f32 {
    // SAFETY: every x86-64 processor has these instructions.
    let settled_clock = || unsafe {
        _mm_mfence();
        _mm_lfence();
        _rdtsc()
    };
    let began = settled_clock();
    work();
    settled_clock().saturating_sub(began).max(1) as f32 / len as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a thousand writes stream, when samples cost these in turn and streaming costs 5.
    fn streamed_of(costs: &mut Costs, samples: &[f32]) -> usize {
        let write = |&sample: &f32| {
            costs.sampled(sample);
            costs.should_stream().then(|| costs.streamed(5.0))
        };
        samples.iter().cycle().take(1000).filter_map(write).count()
    }

    #[test]
    fn follows_the_cheaper_way_as_readers_come_and_go() {
        let mut costs = Costs::default();
        assert!((1..10).contains(&streamed_of(&mut costs, &[3.0])));
        assert!(streamed_of(&mut costs, &[24.0, 3.0]) > 990);
        assert!(streamed_of(&mut costs, &[3.0]) < 10);
    }

    #[test]
    fn copies_every_byte_either_way() {
        let from: Vec<u8> = (0..WORTH_TIMING + 77).map(|at| (at % 251) as u8).collect();
        // A thread's first write streams, and with its second it has a choice.
        for _ in 0..3 {
            let mut to = vec![0; from.len()];
            // SAFETY: the vectors are distinct and equally long.
            unsafe { overwrite(from.as_ptr(), to.as_mut_ptr(), to.len()) };
            assert!(to == from);
        }
    }
}
