//! `anderson`: Anderson's multi-writer snapshot from a single-writer one, as in section 3 of Fich's
//! survey. Any process may update any component, and scan.
//!
//! A process's component of the base holds its own last update to *each* component, with a time
//! stamp. A scan takes the latest for each component; between equal stamps the lower process wins.
//! An update scans to find a later stamp.
//!
//! **Linearization.** A scan, at the base's. An update, at the base's, unless a later stamp is there
//! already: then just before the first such stamp arrived, which was after this update's scan.
//!
//! **Steps.** A scan takes the base's. An update takes the base's scan and update.
//!
//! **A kill** is the base's concern. A process reads its own earlier updates back from the base.

use super::prelude::*;
use super::view::View;

pub(crate) struct Anderson<B> {
    base: B,
    base_view: Vec<Vec<u8>>,
    joined: View,
}

impl<B> Anderson<B> {
    fn find_latest<M: Memory>(&mut self, me: &Port<M>) -> Result<()>
    where
        B: Algorithm<M>,
    {
        self.base.scan(me, &mut self.base_view)?;
        self.joined.join_of(&self.base_view)
    }
}

impl<B> Transformation for Anderson<B> {
    const FACTS: Facts = Facts {
        name: "anderson",
        source: "Anderson 1994",
        update: "base scan + update",
        scan: "base scan",
        base: Some("attiya-rachman"),
        ..Facts::WAIT_FREE
    };

    type Base = B;

    fn base_shape(shape: Shape) -> Shape {
        View::one_for_each_process(shape)
    }

    fn over(base: B, _: &mut Space, shape: Shape) -> Self {
        Self {
            base,
            base_view: vec![Vec::new(); shape.processes],
            joined: View::new(shape.components),
        }
    }
}

impl<M: Memory, B: Algorithm<M>> Algorithm<M> for Anderson<B> {
    fn bounds(&self) -> Steps {
        let base = self.base.bounds();
        Steps { update: base.scan + base.update, scan: base.scan }
    }

    fn init(&self, memory: &M) -> Result<()> {
        self.base.init(memory)
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.base.recover(me)
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.find_latest(me)?;
        let stamp = self.joined.tag(component).wrapping_add(1);
        self.joined.join_of(&self.base_view[me.process..=me.process])?;
        self.joined.set(component, stamp, value);
        self.base.update(me, me.process, &self.joined.encode())
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.find_latest(me)?;
        self.joined.copy_to(view);
        Ok(())
    }
}
