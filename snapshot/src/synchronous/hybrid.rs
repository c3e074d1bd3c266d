//! `bf-hybrid`: c trees over chunks of the components, whose roots are a phased snapshot object.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", theorem 5.1, first case.
//!
//! **Roles.** Any process updates and scans. Component i is leaf ⌊i/c⌋ of chunk i mod c. An update
//! climbs as in `bf-tree`, and then updates the chunk's component of the centre.
//!
//! **Linearization.** As in `bf-tree`, with the centre's operations for those on the root. The
//! centre is `bf-phased-packed`. Climbers reach it two steps apart and it holds one back by at
//! most one step, so an older chunk never lands on a newer one. Figure 2 may wait two steps.
//!
//! **Steps.** 2⌈log ⌈m/c⌉⌉ + 8 for an update, or 3 when c = m. 3c − 1 for a scan, or 4 when c = 1.
//!
//! **A kill** is handled as in `bf-tree`.

use super::clocked::parts;
use super::packed::Packed;
use super::prelude::*;
use super::stepper::with_length;
use super::tree::ComponentTree;

pub(crate) struct Hybrid {
    centre: Packed,
    chunks: Vec<ComponentTree>,
    components: usize,
}

impl Hybrid {
    fn climb(&self, steps: &mut Stepper, component: usize, value: Option<&[u8]>) -> Result<()> {
        let place = component / self.chunks.len();
        let chunk = component % self.chunks.len();
        let values = self.chunks[chunk].climb(steps, place, value)?;
        match values {
            Some(values) => self.centre.set(steps, chunk, values),
            None => Ok(()),
        }
    }
}

impl Synchronous for Hybrid {
    const FACTS: Facts = Facts {
        name: "bf-hybrid",
        source: "Brodsky–Fich 2004",
        parameter: Some("c"),
        update: "Θ(log(m/c))",
        scan: "Θ(c)",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, params: &Params) -> Result<Self> {
        let chunks = parts(params, shape.components, "components")?;
        let leaves = |chunk: usize| (shape.components - chunk).div_ceil(chunks);
        Ok(Self {
            centre: Packed::new(plan, chunks, list_size(leaves(0), value_size(shape))),
            chunks: (0..chunks)
                .map(|chunk| ComponentTree::new(plan, shape, leaves(chunk)))
                .collect(),
            components: shape.components,
        })
    }

    fn bounds(&self) -> Steps {
        let centre = self.centre.bounds();
        Steps { update: self.chunks[0].climb_steps() as u64 + centre.update, ..centre }
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        self.climb(steps, component, Some(value))
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        let mut view = vec![Value::new(); self.components];
        for (chunk, values) in self.centre.get_all(steps)?.into_iter().enumerate() {
            let places = view[chunk..].iter_mut().step_by(self.chunks.len());
            for (place, value) in places.zip(with_length(values, self.chunks[chunk].leaves())?) {
                *place = value;
            }
        }
        Ok(view)
    }

    fn recover(&mut self, steps: &mut Stepper, interrupted: Option<usize>) -> Result<()> {
        match interrupted {
            Some(component) => self.climb(steps, component, None),
            None => Ok(()),
        }
    }
}
