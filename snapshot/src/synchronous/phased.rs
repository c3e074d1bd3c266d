//! `bf-phased`: constant-time updates, from two copies of each component and a two-bit tag.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", figures 2 and 3.
//!
//! **Roles.** Any process updates and scans. Scans write nothing.
//!
//! **Linearization.** An update at its first write. A scan between its two phases: it reads each
//! copy while that stands still, and the tags say which is the newer.
//!
//! **Steps.** 5 for an update and 6m − 1 for a scan. With one component a phase is stretched to
//! three steps, and a scan takes 7.
//!
//! **A kill** between the two writes leaves a value that its tag does not point to. Only an update
//! that writes the same copy in the same phase or later turns the tag that way, so the value shows
//! at the end of its phase or never.

use super::phases::{PhaseTag, Phases, tag_after, updated_in};
use super::prelude::*;

const UPDATE_ACCESSES: usize = 3;

pub(crate) struct Phased {
    copies: [Array; 2],
    tags: Array,
    phases: Phases,
}

impl Synchronous for Phased {
    const FACTS: Facts = Facts {
        name: "bf-phased",
        source: "Brodsky–Fich 2004",
        update: "5",
        scan: "6m−1",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        Ok(Self {
            copies: [(); 2].map(|()| plan.array(shape.components, value_size(shape))),
            tags: plan.array(shape.components, size_of::<PhaseTag>()),
            phases: Phases::new(2 * shape.components, UPDATE_ACCESSES),
        })
    }

    fn bounds(&self) -> Steps {
        self.phases.bounds()
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        let parity = self.phases.await_room(steps, UPDATE_ACCESSES);
        steps.write(self.copies[parity].at(component), value)?;
        let tag = steps.read(self.tags.at(component))?;
        match tag_after(tag, parity) {
            next if next == tag => Ok(()),
            next => steps.write(self.tags.at(component), &next),
        }
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        let parity = self.phases.await_start(steps);
        let mut view = Vec::new();
        let mut first_tags = Vec::new();
        for component in 0..self.tags.len() {
            view.push(steps.read(self.copies[1 - parity].at(component))?);
            first_tags.push(steps.read(self.tags.at(component))?);
        }
        self.phases.await_start(steps);
        for (component, first) in first_tags.into_iter().enumerate() {
            if updated_in(parity, first, steps.read(self.tags.at(component))?) {
                view[component] = steps.read(self.copies[parity].at(component))?;
            }
        }
        Ok(view)
    }
}
