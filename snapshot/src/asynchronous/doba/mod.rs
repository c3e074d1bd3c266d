//! The five algorithms of Do Ba 2006, "Wait-Free and Obstruction-Free Snapshot".
//!
//! They share one idea. Updates write `A`, and a scan reads it once, while `X` says that a scan is
//! in progress. An update that sees this *forwards*: it also writes `B`, and puts the scan's number
//! in `C`. The scan takes `B[i]` where it finds its number, so it has nothing to erase.
//!
//! **Linearization.** A scan, when `X` stops saying that it is in progress. An update, at its write
//! to `A`, unless that scan ends during the update and misses it: then right after the scan.
//!
//! **A kill** between an update's write and its forward would let the update surface late, after
//! updates that the successor makes. So the successor repeats the update, with the value that is
//! in `A`. If the update had ended, that changes nothing.

mod announce;
mod basic;
mod forward;
mod multi_scanner;
mod multi_writer;
mod obstruction_free;

pub(crate) use announce::Announce;
pub(crate) use basic::Basic;
pub(crate) use multi_scanner::MultiScanner;
pub(crate) use multi_writer::MultiWriter;
pub(crate) use obstruction_free::ObstructionFree;

use shm_registers::registers::{Linked, bits_for};

use super::prelude::*;

/// What all five catalogue entries have in common.
const FACTS: Facts = Facts { update: "O(1)", scan: "O(m)", ..Facts::WAIT_FREE };

/// `A` and `B`. The figures differ in what `C` holds.
struct Arrays {
    m: usize,
    a: Wide,
    b: Wide,
}

impl Arrays {
    fn new(space: &mut Space, shape: Shape) -> Self {
        let Shape { processes: n, components: m, value_bytes } = shape;
        Self { m, a: Wide::new(space, m, value_bytes, n), b: Wide::new(space, m, value_bytes, n) }
    }

    /// The least of the m + 1 numbers that no entry of `C` has.
    fn choose_number(&self, mut number_in_c: impl FnMut(usize) -> Result<u64>) -> Result<u64> {
        let mut taken = vec![false; self.m + 1];
        for i in 0..self.m {
            taken[number_in_c(i)?.min(self.m as u64) as usize] = true;
        }
        Ok(taken.iter().take_while(|&&taken| taken).count() as u64)
    }

    fn read_a(&self, me: &Port<impl Memory>, view: &mut [Vec<u8>]) -> Result<()> {
        for (i, value) in view.iter_mut().enumerate() {
            self.a.read(me, i, value)?;
        }
        Ok(())
    }

    /// Replaces each value that was forwarded to this scan.
    fn take_forwards(
        &self,
        me: &Port<impl Memory>,
        view: &mut [Vec<u8>],
        mut is_forwarded: impl FnMut(usize) -> Result<bool>,
    ) -> Result<()> {
        for (i, value) in view.iter_mut().enumerate() {
            if is_forwarded(i)? {
                self.b.read(me, i, value)?;
            }
        }
        Ok(())
    }

    /// With one writer for each component: the value whose update a successor repeats.
    fn to_repeat(&self, me: &Port<impl Memory>) -> Result<Option<Vec<u8>>> {
        if me.process >= self.m {
            return Ok(None);
        }
        let mut value = Vec::new();
        self.a.read(me, me.process, &mut value)?;
        Ok(Some(value))
    }
}

/// A flag and a scan's number: `[sip, seq]` in `X`, or `[vld, seq]` in `C`.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Flagged(bool, u64);

impl Flagged {
    fn registers(space: &mut Space, count: usize, shape: Shape) -> Linked {
        Linked::new(space, count, 1 + bits_for(shape.components))
    }

    fn read(me: &Port<impl Memory>, registers: &Linked, index: usize) -> Result<Self> {
        Ok(Self::from_bits(registers.load_linked(me, index)?.value))
    }

    fn write(self, me: &Port<impl Memory>, registers: &Linked, index: usize) -> Result<()> {
        Ok(registers.write(me, index, self.bits())?)
    }

    fn from_bits(bits: u64) -> Self {
        Self(bits & 1 == 1, bits >> 1)
    }

    fn bits(self) -> u64 {
        self.1 << 1 | u64::from(self.0)
    }
}
