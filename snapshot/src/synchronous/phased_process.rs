//! `bf-phased-process`: constant-time updates, and scans that grow with processes, not components.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", section 3.5.
//!
//! **Roles.** Any process updates and scans. Each has two registers, one for each parity of phase,
//! with the last value that it gave each component in such a phase, and that value's time stamp.
//!
//! **Linearization.** An update at its write of that register; those of one round share a stamp,
//! and the lowest process comes last. A scan between its two phases.
//!
//! The paper fits a whole update into one phase, which cannot be done for n < 12. Here the phase
//! of the write alone picks the register. That is enough: writes come in the order of their
//! stamps, and a stamp is in the history from before its write until after it is overwritten.
//!
//! **Steps.** 14 for an update, where the paper has 25, and 3n + 2 for a scan.
//!
//! **A kill** leaves at most one stamp too many in use. A successor reads its two registers back,
//! and keeps the stamps in them.

use std::collections::{BTreeMap, BTreeSet};

use super::phases::Phases;
use super::prelude::*;
use super::stamps::{ROUND, Stamp, Stamps};
use super::tree_process::{Changes, component_in, one_change};

/// From the start of a round: an acquisition, the write, and a release that may have to wait.
pub(super) const APPLY_STEPS: usize = ROUND + 3;
/// The steps that the paper keeps within one phase.
const PRINTED_UPDATE_STEPS: usize = 13;

/// Stamped values, by component.
type Written = BTreeMap<u32, (Stamp, Value)>;

/// It is also the centre of `bf-hybrid-process`, where an owner is a group of processes.
pub(crate) struct PhasedProcess {
    copies: [Array; 2],
    stamps: Stamps,
    phases: Phases,
    components: usize,
    own: [Written; 2],
}

impl PhasedProcess {
    pub(super) fn new(plan: &mut Plan, shape: Shape, owners: usize) -> Self {
        let entry = size_of::<u32>() + size_of::<Stamp>() + value_size(shape);
        Self {
            copies: [(); 2].map(|()| plan.array(owners, list_size(shape.components, entry))),
            stamps: Stamps::new(plan, owners, owners * (2 * shape.components + 1)),
            phases: Phases::new(owners + 1, 1),
            components: shape.components,
            own: Default::default(),
        }
    }

    /// Updates any number of components at once, under one stamp.
    pub(super) fn apply(&mut self, steps: &mut Stepper, changes: Changes) -> Result<()> {
        let (stamp, parity) = self.acquire(steps)?;
        self.own[parity].extend(changes.into_iter().map(|(at, value)| (at, (stamp, value))));
        steps.write(self.copies[parity].at(self.stamps.owner(steps)), &self.own[parity])?;
        let needed = self.own_stamps();
        self.stamps.release(steps, |stamp| !needed.contains(&stamp))
    }

    /// Reads the owner's two registers back, in two steps.
    pub(super) fn reload(&mut self, steps: &mut Stepper) -> Result<()> {
        for (own, copy) in self.own.iter_mut().zip(self.copies) {
            *own = steps.read(copy.at(self.stamps.owner(steps)))?;
        }
        self.stamps.in_use = self.own_stamps();
        Ok(())
    }

    /// A new stamp, and the parity of the phase that the next write falls in.
    fn acquire(&mut self, steps: &mut Stepper) -> Result<(Stamp, usize)> {
        if steps.has_misprint(Misprint::ShortPhases) {
            return self.acquire_as_printed(steps);
        }
        let stamp = self.stamps.acquire(steps)?;
        Ok((stamp, self.phases.parity(steps)))
    }

    /// Takes the parity first, as if the whole update fitted into that phase.
    fn acquire_as_printed(&mut self, steps: &mut Stepper) -> Result<(Stamp, usize)> {
        let parity = self.phases.await_room(steps, PRINTED_UPDATE_STEPS);
        Ok((self.stamps.acquire(steps)?, parity))
    }

    fn own_stamps(&self) -> BTreeSet<Stamp> {
        self.own.iter().flat_map(Written::values).map(|&(stamp, _)| stamp).collect()
    }
}

impl Synchronous for PhasedProcess {
    const FACTS: Facts = Facts {
        name: "bf-phased-process",
        source: "Brodsky–Fich 2004",
        update: "25",
        scan: "3n+2",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        Ok(Self::new(plan, shape, shape.processes))
    }

    fn bounds(&self) -> Steps {
        bounds(ROUND - 1 + APPLY_STEPS, self.phases.bounds().scan as usize)
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        self.apply(steps, one_change(component, value))
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        let mut newest: Vec<Option<(Stamp, Value)>> = vec![None; self.components];
        let parity = self.phases.await_start(steps);
        for still in [1 - parity, parity] {
            let ages: BTreeMap<Stamp, usize> =
                self.stamps.history(steps)?.into_iter().rev().zip(0..).collect();
            let age = |stamp| {
                ages.get(&stamp).ok_or(Error::Damaged("a time stamp in use is not in the history"))
            };
            for register in self.copies[still].iter() {
                for (component, (stamp, value)) in steps.read::<Written>(register)? {
                    let best = component_in(&mut newest, component)?;
                    match *best {
                        Some((rival, _)) if age(rival)? <= age(stamp)? => {}
                        _ => *best = Some((stamp, value)),
                    }
                }
            }
        }
        Ok(newest.into_iter().map(|best| best.unwrap_or_default().1).collect())
    }

    fn recover(&mut self, steps: &mut Stepper, _: Option<usize>) -> Result<()> {
        self.reload(steps)
    }
}
