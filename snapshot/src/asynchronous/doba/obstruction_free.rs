//! `doba-obstruction-free`: figure 2. One writer for each component, any number of scanners.
//!
//! As figure 1, but scanners sign `X` and `S`. A scan that finds another's name in either starts
//! again, after a short sleep so that two of them do not go on colliding. Updates cannot delay it.
//! See the [parent module](super) for linearization and kills.
//!
//! **Corrections.** Line 11 belongs inside line 6's `if`. And a number may not be reused: a forward
//! for one scan can land after another scan has read `C`, with nobody to overwrite it. So numbers
//! come from a counter, in place of lines 2 and 3.
//!
//! **Steps.** An update takes at most 5. A scan that runs alone takes at most 3m + 6, of which
//! three are writes and one is the counter's fetch-and-add.

use std::time::Duration;

use super::super::prelude::*;
use super::Arrays;
use crate::catalogue::Progress;

pub(crate) struct ObstructionFree {
    arrays: Arrays,
    c: Words,
    /// `[proc, sip]`
    x: Words,
    /// `[proc, seq]`
    s: Words,
    last_number: Words,
    /// Stays 0.
    pillow: Words,
}

const NAMES: u64 = Shape::MOST_PROCESSES as u64;

fn read_signed(me: &Port<impl Memory>, register: &Words) -> Result<(usize, u64)> {
    let word = register.read(me, 0)?;
    Ok(((word % NAMES) as usize, word / NAMES))
}

fn write_signed(me: &Port<impl Memory>, register: &Words, value: u64) -> Result<()> {
    Ok(register.write(me, 0, value * NAMES + me.process as u64)?)
}

impl ObstructionFree {
    /// The figure's scan. Returns false for its ⊥.
    fn attempt(&self, me: &Port<impl Memory>, view: &mut [Vec<u8>]) -> Result<bool> {
        write_signed(me, &self.x, 1)?;
        let s = if me.memory.without_fix("fresh-scan-numbers") {
            self.arrays.choose_number(|i| Ok(self.c.read(me, i)?))?
        } else {
            self.last_number.increment(me, 0)? % (u64::MAX / NAMES)
        };
        write_signed(me, &self.s, s)?;
        self.arrays.read_a(me, view)?;
        if read_signed(me, &self.x)?.0 == me.process {
            write_signed(me, &self.x, 0)?;
            self.arrays.take_forwards(me, view, |i| Ok(self.c.read(me, i)? == s))?;
        } else if me.memory.without_fix("nested-line-11") {
            view.fill(Vec::new());
        } else {
            return Ok(false);
        }
        Ok(read_signed(me, &self.s)?.0 == me.process)
    }
}

impl<M: Memory + Host> Algorithm<M> for ObstructionFree {
    const FACTS: Facts = Facts {
        name: "doba-obstruction-free",
        source: "Do Ba 2006, figure 2",
        writers: Role::Single,
        progress: Progress::ObstructionFree,
        scan: "O(m) when alone",
        limits: "Scans that keep running into each other may never end.",
        ..super::FACTS
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Protocol) -> Result<Self> {
        let [c, x, s, last_number, pillow] =
            [shape.components, 1, 1, 1, 1].map(|count| Words::new(space, count));
        Ok(Self { arrays: Arrays::new(space, shape), c, x, s, last_number, pillow })
    }

    fn bounds(&self) -> Steps {
        Steps { update: 5, scan: 3 * self.arrays.m as u64 + 6 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.arrays.to_repeat(me)?.map_or(Ok(()), |value| self.update(me, me.process, &value))
    }

    fn update(&mut self, me: &Port<M>, i: usize, value: &[u8]) -> Result<()> {
        self.arrays.a.write(me, i, value)?;
        let (scanner, in_progress) = read_signed(me, &self.x)?;
        if in_progress != 0 {
            let (owner, s) = read_signed(me, &self.s)?;
            if owner == scanner {
                self.arrays.b.write(me, i, value)?;
                self.c.write(me, i, s)?;
            }
        }
        Ok(())
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        // Each process sleeps for a different time, so that they fall out of step.
        let mut nap = Duration::from_micros(8 + me.process as u64 % 8);
        while !self.attempt(me, view)? {
            me.memory.sleep(self.pillow.offset(0)?, 0, nap)?;
            nap *= if nap.as_millis() < 100 { 2 } else { 1 };
        }
        Ok(())
    }
}
