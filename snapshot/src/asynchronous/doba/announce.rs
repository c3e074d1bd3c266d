//! `doba-announce`: figure 3. One writer for each component, one scanner.
//!
//! `X` now carries the scan's number too. A forward first *announces* that number in `C`, so that
//! later scans avoid it, and marks it valid only if the scan is still in progress. See the
//! [parent module](super) for linearization and kills.
//!
//! **Steps.** An update takes at most 7. A scan takes at most 4m + 2, of which two are writes.

use shm_registers::registers::Linked;

use super::super::prelude::*;
use super::{Arrays, Flagged};

pub(crate) struct Announce {
    arrays: Arrays,
    c: Linked,
    x: Linked,
}

/// The scan of figures 3 and 4.
pub(super) fn scan(
    me: &Port<impl Memory>,
    arrays: &Arrays,
    (c, x): (&Linked, &Linked),
    view: &mut [Vec<u8>],
) -> Result<()> {
    let s = arrays.choose_number(|i| Ok(Flagged::read(me, c, i)?.1))?;
    Flagged(true, s).write(me, x, 0)?;
    arrays.read_a(me, view)?;
    Flagged(false, s).write(me, x, 0)?;
    arrays.take_forwards(me, view, |i| Ok(Flagged::read(me, c, i)? == Flagged(true, s)))
}

impl FromRegisters for Announce {
    const FACTS: Facts = Facts {
        name: "doba-announce",
        source: "Do Ba 2006, figure 3",
        writers: Role::Single,
        scanners: Role::Single,
        ..super::FACTS
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let c = Flagged::registers(space, shape.components, shape);
        let x = Flagged::registers(space, 1, shape);
        Ok(Self { arrays: Arrays::new(space, shape), c, x })
    }
}

impl<M: Memory> Algorithm<M> for Announce {
    fn bounds(&self) -> Steps {
        Steps { update: 7, scan: 4 * self.arrays.m as u64 + 2 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        match self.arrays.to_repeat(me)? {
            Some(value) => self.update(me, me.process, &value),
            None => Ok(()),
        }
    }

    fn update(&mut self, me: &Port<M>, i: usize, value: &[u8]) -> Result<()> {
        self.arrays.a.write(me, i, value)?;
        let x @ Flagged(in_progress, s) = Flagged::read(me, &self.x, 0)?;
        if in_progress {
            self.arrays.b.write(me, i, value)?;
            if Flagged::read(me, &self.c, i)? != Flagged(true, s) {
                Flagged(false, s).write(me, &self.c, i)?;
                if Flagged::read(me, &self.x, 0)? == x {
                    Flagged(true, s).write(me, &self.c, i)?;
                }
            }
        }
        Ok(())
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        scan(me, &self.arrays, (&self.c, &self.x), view)
    }
}
