//! `doba-multi-writer`: figure 4. Any process may update any component. One scanner.
//!
//! The scan is figure 3's, and the update is in [`forward`](super::forward). See the
//! [parent module](super) for linearization and killed updates.
//!
//! **Steps.** An update takes at most 20. A scan takes at most 4m + 2, of which two are writes.
//!
//! **A killed scan** leaves `X` in progress. Its successor could pick the same number while forwards
//! for the old scan are under way, and cancel one half-way. So it first ends the old scan.

use super::super::prelude::*;
use super::forward::{Forwarding, UPDATE_STEPS};
use super::{Flagged, announce};

pub(crate) struct MultiWriter {
    forwarding: Forwarding,
    scanner: usize,
}

impl FromRegisters for MultiWriter {
    const FACTS: Facts = Facts {
        name: "doba-multi-writer",
        source: "Do Ba 2006, figure 4",
        scanners: Role::Single,
        ..super::FACTS
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let x = Flagged::registers(space, 1, shape);
        let forwarding = Forwarding::new(space, shape, x, |x| {
            let Flagged(in_progress, s) = Flagged::from_bits(x);
            in_progress.then_some(s)
        });
        Ok(Self { forwarding, scanner: shape.processes - 1 })
    }
}

impl<M: Memory> Algorithm<M> for MultiWriter {
    fn bounds(&self) -> Steps {
        Steps { update: UPDATE_STEPS, scan: 4 * self.forwarding.arrays.m as u64 + 2 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        if me.process == self.scanner {
            Flagged(false, 0).write(me, &self.forwarding.x, 0)?;
        }
        self.forwarding.recover(me)
    }

    fn update(&mut self, me: &Port<M>, i: usize, value: &[u8]) -> Result<()> {
        self.forwarding.update(me, i, value)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        announce::scan(me, &self.forwarding.arrays, (&self.forwarding.c, &self.forwarding.x), view)
    }
}
