//! `doba-basic`: figure 1. One writer for each component, one scanner.
//!
//! A scan raises `X`, picks a number that is nowhere in `C`, and publishes it in `S`. See the
//! [parent module](super) for linearization and kills.
//!
//! **Steps.** An update takes at most 5. A scan takes at most 4m + 3, of which three are writes.

use super::super::prelude::*;
use super::Arrays;

pub(crate) struct Basic {
    arrays: Arrays,
    c: Words,
    x: Words,
    s: Words,
}

impl FromRegisters for Basic {
    const FACTS: Facts = Facts {
        name: "doba-basic",
        source: "Do Ba 2006, figure 1",
        writers: Role::Single,
        scanners: Role::Single,
        ..super::FACTS
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let c = Words::new(space, shape.components);
        let x = Words::new(space, 1);
        let s = Words::new(space, 1);
        Ok(Self { arrays: Arrays::new(space, shape), c, x, s })
    }
}

impl<M: Memory> Algorithm<M> for Basic {
    fn bounds(&self) -> Steps {
        Steps { update: 5, scan: 4 * self.arrays.m as u64 + 3 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        match self.arrays.to_repeat(me)? {
            Some(value) => self.update(me, me.process, &value),
            None => Ok(()),
        }
    }

    fn update(&mut self, me: &Port<M>, i: usize, value: &[u8]) -> Result<()> {
        self.arrays.a.write(me, i, value)?;
        if self.x.read(me, 0)? != 0 {
            let s = self.s.read(me, 0)?;
            self.arrays.b.write(me, i, value)?;
            self.c.write(me, i, s)?;
        }
        Ok(())
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.x.write(me, 0, 1)?;
        let s = self.arrays.choose_number(|i| Ok(self.c.read(me, i)?))?;
        self.s.write(me, 0, s)?;
        self.arrays.read_a(me, view)?;
        self.x.write(me, 0, 0)?;
        self.arrays.take_forwards(me, view, |i| Ok(self.c.read(me, i)? == s))
    }
}
