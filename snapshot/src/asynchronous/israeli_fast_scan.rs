//! `israeli-fast-scan`: the first transformation of Israeli, Shaham and Shirazi, as in section 5 of
//! Fich's survey. One writer for each component, any number of scanners.
//!
//! Writers do the scanning: each updates the base, scans it, and publishes that view. The base's
//! views form a chain, so the join of the published ones is the most recent of them. Processes that
//! only scan never touch the base, and never write.
//!
//! **Linearization.** Updates are in the base's order, each when the first view that has it is
//! published. A scan goes right after the last update in its view.
//!
//! **Steps.** A scan takes m. An update takes the base's update and scan, and 1.
//!
//! **A kill** may leave an update in the base that no published view has, and another writer would
//! bring it out later. So the successor publishes a view, from which it also learns its own tag.

use super::prelude::*;
use super::view::{View, ViewRegisters};

pub(crate) struct IsraeliFastScan<B> {
    base: B,
    published: ViewRegisters,
    base_view: Vec<Vec<u8>>,
    view: View,
    tag: u64,
}

impl<B> IsraeliFastScan<B> {
    fn publish<M: Memory>(&mut self, me: &Port<M>) -> Result<()>
    where
        B: Algorithm<M>,
    {
        self.base.scan(me, &mut self.base_view)?;
        for (component, bytes) in self.base_view.iter().enumerate() {
            let (tag, value) = record::first(bytes)?;
            self.view.set(component, tag, value);
        }
        self.tag = self.view.tag(me.process);
        self.published.write_own(me, &self.view)
    }
}

impl<B> Transformation for IsraeliFastScan<B> {
    const FACTS: Facts = Facts {
        name: "israeli-fast-scan",
        source: "Israeli, Shaham and Shirazi 1995",
        writers: Role::Single,
        update: "base scan + update",
        scan: "O(n)",
        base: Some("attiya-rachman"),
        ..Facts::WAIT_FREE
    };

    type Base = B;

    fn base_shape(shape: Shape) -> Shape {
        let value_bytes = record::room(1, shape.value_bytes);
        Shape { processes: shape.components, components: shape.components, value_bytes }
    }

    fn over(base: B, space: &mut Space, shape: Shape) -> Self {
        Self {
            base,
            published: ViewRegisters::new(space, shape),
            base_view: vec![Vec::new(); shape.components],
            view: View::new(shape.components),
            tag: 0,
        }
    }
}

impl<M: Memory, B: Algorithm<M>> Algorithm<M> for IsraeliFastScan<B> {
    fn bounds(&self) -> Steps {
        let base = self.base.bounds();
        Steps { update: base.update + base.scan + 1, scan: self.published.count() }
    }

    fn init(&self, memory: &M) -> Result<()> {
        self.base.init(memory)
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        if me.process >= self.base_view.len() {
            return Ok(());
        }
        self.base.recover(me)?;
        self.publish(me)
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.base.update(me, component, &record::one(self.tag.wrapping_add(1), value))?;
        self.publish(me)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.published.collect(me, &mut self.view)?;
        self.view.copy_to(view);
        Ok(())
    }
}
