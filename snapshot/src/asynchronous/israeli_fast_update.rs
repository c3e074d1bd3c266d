//! `israeli-fast-update`: the second transformation of Israeli, Shaham and Shirazi, as in section 5
//! of Fich's survey. One writer for each component, any number of scanners.
//!
//! It is `kirousis` with a way for scanners to agree. Each puts what it collected in its own
//! component of the base, scans the base, and returns the join. The base's views form a chain and
//! each component only grows, so the joins form a chain too.
//!
//! **Linearization.** Scans are in the order of their scans of the base, and an update goes before
//! the first scan that has it.
//!
//! **Steps.** An update takes m + 1. A scan takes m, and the base's update and scan.
//!
//! **A kill** leaves an update's one write made or not made. The rest is the base's concern.

use super::kirousis::Kirousis;
use super::prelude::*;
use super::view::View;

pub(crate) struct IsraeliFastUpdate<B> {
    base: B,
    buffers: Kirousis,
    base_view: Vec<Vec<u8>>,
}

impl<B> Transformation for IsraeliFastUpdate<B> {
    const FACTS: Facts = Facts {
        name: "israeli-fast-update",
        source: "Israeli, Shaham and Shirazi 1995",
        writers: Role::Single,
        update: "O(n)",
        scan: "n + base scan + update",
        base: Some("attiya-rachman"),
        ..Facts::WAIT_FREE
    };

    type Base = B;

    fn base_shape(shape: Shape) -> Shape {
        View::one_for_each_process(shape)
    }

    fn over(base: B, space: &mut Space, shape: Shape) -> Self {
        Self {
            base,
            buffers: Kirousis::new(space, shape),
            base_view: vec![Vec::new(); shape.processes],
        }
    }
}

impl<M: Memory, B: Algorithm<M>> Algorithm<M> for IsraeliFastUpdate<B> {
    fn bounds(&self) -> Steps {
        let own = self.buffers.steps();
        let base = self.base.bounds();
        Steps { update: own.update, scan: own.scan + base.update + base.scan }
    }

    fn init(&self, memory: &M) -> Result<()> {
        self.base.init(memory)
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.base.recover(me)
    }

    fn update(&mut self, me: &Port<M>, _: usize, value: &[u8]) -> Result<()> {
        self.buffers.writer(me, value)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        let joined = self.buffers.reader(me)?;
        self.base.update(me, me.process, &joined.encode())?;
        self.base.scan(me, &mut self.base_view)?;
        joined.join_of(&self.base_view)?;
        joined.copy_to(view);
        Ok(())
    }
}
