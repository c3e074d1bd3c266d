//! `neiger-singh` and `neiger-singh-halved`: one register a component, holding only its value.
//!
//! **Source.** Neiger and Singh, as told in Brodsky and Fich, section 1. Of the halved variant that
//! gives only the bounds; the schedule here is our own, and meets them.
//!
//! **Roles.** Any process updates and scans. Time is cut into blocks of read slots, each followed
//! by one write slot. A scan spans at most one write slot.
//!
//! **Linearization.** In a write slot, the components that a scan has yet to read are updated
//! before it, and those it has read are updated after it. All scans that span one slot stand at
//! the same component, so they agree. A scan that spans none is linearized where it starts.
//!
//! **Steps.** m + 1 for both. Halved: ⌈m/2⌉ + 1 for an update and ⌈3m/2⌉ + 1 for a scan.
//!
//! **A kill** leaves nothing behind: an update is one write.

use super::prelude::*;

pub(crate) struct NeigerSingh<const HALVED: bool> {
    values: Array,
    /// The read slots of a block: one for each component, or for half of them.
    read_slots: usize,
}

impl<const HALVED: bool> NeigerSingh<HALVED> {
    fn block(&self) -> usize {
        self.read_slots + 1
    }
}

impl<const HALVED: bool> Synchronous for NeigerSingh<HALVED> {
    const FACTS: Facts = Facts {
        name: if HALVED { "neiger-singh-halved" } else { "neiger-singh" },
        source: "Neiger–Singh 1993",
        update: if HALVED { "⌈m/2⌉+1" } else { "m+1" },
        scan: if HALVED { "⌈3m/2⌉+1" } else { "m+1" },
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        let read_slots = shape.components.div_ceil(if HALVED { 2 } else { 1 });
        Ok(Self { values: plan.array(shape.components, value_size(shape)), read_slots })
    }

    fn bounds(&self) -> Steps {
        bounds(self.block(), self.values.len() + if HALVED { self.block() } else { 1 })
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        steps.wait_until(self.read_slots, self.block());
        steps.write(self.values.at(component), value)
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        let components = self.values.len();
        if HALVED {
            // From the middle of a short block, a scan would span two write slots.
            steps.wait_until(0, self.block());
        }
        let mut view = vec![Value::new(); components];
        let first = steps.slot(self.block());
        for component in (first..components).chain(0..first) {
            if steps.slot(self.block()) == self.read_slots {
                steps.idle(1);
            }
            view[component] = steps.read(self.values.at(component))?;
        }
        Ok(view)
    }
}
