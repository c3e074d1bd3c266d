//! `bf-phased-packed`: `bf-phased` with a component's two copies and its tag in one register.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", the end of section 3.2.
//!
//! **Roles.** Any process updates and scans. Scans write nothing.
//!
//! **Linearization.** An update at its write, a scan between its two phases. Updates that overlap
//! are in one phase, so they write back the same other copy and the same tag.
//!
//! **Steps.** 3 for an update and 3m − 1 for a scan. With one component a phase is stretched to two
//! steps, and a scan takes 4.
//!
//! **A kill** leaves nothing behind: an update has one write.

use super::phases::{PhaseTag, Phases, tag_after, updated_in};
use super::prelude::*;
use super::stepper::RegisterValue;

const UPDATE_ACCESSES: usize = 2;

/// It is also the centre of `bf-hybrid`, whose components are lists of values.
pub(crate) struct Packed {
    registers: Array,
    phases: Phases,
}

impl Packed {
    /// `size` is that of one encoded component.
    pub(super) fn new(plan: &mut Plan, components: usize, size: usize) -> Self {
        Self {
            registers: plan.array(components, 2 * size + size_of::<PhaseTag>()),
            phases: Phases::new(components, UPDATE_ACCESSES),
        }
    }

    pub(super) fn set<T: RegisterValue>(
        &self,
        steps: &mut Stepper,
        component: usize,
        to: T,
    ) -> Result<()> {
        let parity = self.phases.await_room(steps, UPDATE_ACCESSES);
        let (mut copies, tag): ([T; 2], PhaseTag) = steps.read(self.registers.at(component))?;
        copies[parity] = to;
        steps.write(self.registers.at(component), &(copies, tag_after(tag, parity)))
    }

    pub(super) fn get_all<T: RegisterValue>(&self, steps: &mut Stepper) -> Result<Vec<T>> {
        let parity = self.phases.await_start(steps);
        let first = self.collect(steps, 1 - parity)?;
        self.phases.await_start(steps);
        let second = self.collect(steps, parity)?;
        let newer = |((still, first), (written, second))| {
            if updated_in(parity, first, second) { written } else { still }
        };
        Ok(first.into_iter().zip(second).map(newer).collect())
    }

    fn collect<T: RegisterValue>(
        &self,
        steps: &mut Stepper,
        copy: usize,
    ) -> Result<Vec<(T, PhaseTag)>> {
        let read = |register| {
            let (mut copies, tag): ([T; 2], PhaseTag) = steps.read(register)?;
            Ok((std::mem::take(&mut copies[copy]), tag))
        };
        self.registers.iter().map(read).collect()
    }
}

impl Synchronous for Packed {
    const FACTS: Facts = Facts {
        name: "bf-phased-packed",
        source: "Brodsky–Fich 2004",
        update: "3",
        scan: "3m−1",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        Ok(Self::new(plan, shape.components, value_size(shape)))
    }

    fn bounds(&self) -> Steps {
        self.phases.bounds()
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        self.set(steps, component, value.to_vec())
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        self.get_all(steps)
    }
}
