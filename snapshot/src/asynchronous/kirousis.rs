//! `kirousis`: Kirousis, Spirakis and Tsigas, figure 1. One writer for each component, one scanner.
//!
//! Each writer's buffer `B[i]` holds a whole view. A writer joins all the buffers, puts its new
//! value in under the next tag, and writes the result. The scanner joins all the buffers. Whoever
//! sees an update therefore also sees every update that ended before that one began.
//!
//! **Linearization.** There are no fixed points: scans are in the scanner's order, and an update
//! goes before the first scan that has it (theorem 1 of the source). With two scanners, each could
//! see a different one of two concurrent updates.
//!
//! **Steps.** An update takes m + 1, and a scan m.
//!
//! **A kill** leaves the one write made or not made, and there is no local state to lose.

use super::prelude::*;
use super::view::{View, ViewRegisters};

pub(crate) struct Kirousis {
    b: ViewRegisters,
    joined: View,
}

impl Kirousis {
    pub(super) fn new(space: &mut Space, shape: Shape) -> Self {
        Self { b: ViewRegisters::new(space, shape), joined: View::new(shape.components) }
    }

    pub(super) fn steps(&self) -> Steps {
        Steps { update: self.b.count() + 1, scan: self.b.count() }
    }

    pub(super) fn writer(&mut self, me: &Port<impl Memory>, value: &[u8]) -> Result<()> {
        self.b.collect(me, &mut self.joined)?;
        self.joined.advance(me.process, value);
        self.b.write_own(me, &self.joined)
    }

    pub(super) fn reader(&mut self, me: &Port<impl Memory>) -> Result<&mut View> {
        self.b.collect(me, &mut self.joined)?;
        Ok(&mut self.joined)
    }
}

impl FromRegisters for Kirousis {
    const FACTS: Facts = Facts {
        name: "kirousis",
        source: "Kirousis, Spirakis and Tsigas, figure 1",
        writers: Role::Single,
        scanners: Role::Single,
        update: "m+1",
        scan: "m",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        Ok(Self::new(space, shape))
    }
}

impl<M: Memory> Algorithm<M> for Kirousis {
    fn bounds(&self) -> Steps {
        self.steps()
    }

    fn recover(&mut self, _: &Port<M>) -> Result<()> {
        Ok(())
    }

    fn update(&mut self, me: &Port<M>, _: usize, value: &[u8]) -> Result<()> {
        self.writer(me, value)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.reader(me)?.copy_to(view);
        Ok(())
    }
}
