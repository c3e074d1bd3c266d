//! `bf-tree-process`: scans of one step, from a tree whose leaves are the processes.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", section 4.1.
//!
//! **Roles.** Any process updates and scans. Updates climb from their own leaves in waves, one
//! level at a time. Those that meet merge their changes, and the wave applies them to the root.
//!
//! **Linearization.** A scan at its read of the root, an update at its wave's write of the root.
//! Of two changes to one component, the one from the left comes last.
//!
//! **Steps.** 1 for a scan, and 4d + 5 for an update from a leaf at depth d, where the paper has
//! 3d + 4. The extra step at each level erases the sibling's register too. Otherwise what a dead
//! process left there would be applied by every wave that passes.
//!
//! **A kill** leaves changes in one node between its leaf and the root, for at most one later wave
//! to take along. A successor climbs with no changes, which leaves that path empty.

use std::collections::BTreeMap;

use super::prelude::*;
use super::register_tree::{ROOT, RegisterTree, left_first, sibling};

/// The steps that a wave spends at each level.
pub(super) const LEVEL: usize = 4;

/// New values, by component.
pub(super) type Changes = BTreeMap<u32, Value>;

pub(super) fn one_change(component: usize, value: &[u8]) -> Changes {
    Changes::from([(component as u32, value.to_vec())])
}

/// The entry for a component whose number comes from shared memory.
pub(super) fn component_in<T>(entries: &mut [T], component: u32) -> Result<&mut T> {
    entries.get_mut(component as usize).ok_or(Error::Damaged("an update names no component"))
}

/// Everything below the root. `bf-hybrid-process` has one for each group.
pub(super) struct ProcessTree(RegisterTree);

impl ProcessTree {
    pub(super) fn new(plan: &mut Plan, shape: Shape, members: usize) -> Self {
        let change = size_of::<u32>() + value_size(shape);
        Self(RegisterTree::new(plan, members, |width| {
            list_size(width.min(shape.components), change)
        }))
    }

    /// The steps from a member's leaf to the root.
    pub(super) fn climb_steps(&self, member: usize) -> usize {
        LEVEL * (self.0.leaves() + member).ilog2() as usize
    }

    pub(super) fn longest_climb(&self) -> usize {
        LEVEL * self.0.depth()
    }

    /// Returns the changes of the whole wave. All members must start in the same slot of a level.
    pub(super) fn climb(
        &self,
        steps: &mut Stepper,
        member: usize,
        mut changes: Changes,
    ) -> Result<Changes> {
        let mut node = self.0.leaves() + member;
        while node != ROOT {
            let own = self.0.register(node);
            let beside = self.0.register(sibling(node));
            steps.write(own, &changes)?;
            let (left, right) = left_first(node, changes, steps.read(beside)?);
            steps.write(own, &Changes::new())?;
            steps.write(beside, &Changes::new())?;
            changes = right;
            changes.extend(left);
            node /= 2;
        }
        Ok(changes)
    }
}

pub(crate) struct TreeProcess {
    root: Register,
    tree: ProcessTree,
    components: usize,
}

impl TreeProcess {
    fn apply(&self, steps: &mut Stepper, changes: Changes) -> Result<()> {
        steps.wait_until(0, LEVEL);
        let changes = self.tree.climb(steps, steps.process(), changes)?;
        let mut values = steps.read_values(self.root, self.components)?;
        for (component, value) in changes {
            *component_in(&mut values, component)? = value;
        }
        steps.write(self.root, &values)
    }
}

impl Synchronous for TreeProcess {
    const FACTS: Facts = Facts {
        name: "bf-tree-process",
        source: "Brodsky–Fich 2004",
        update: "3d+4 at depth d, here 4d+5",
        scan: "1",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        let root = plan.register(list_size(shape.components, value_size(shape)));
        let tree = ProcessTree::new(plan, shape, shape.processes);
        Ok(Self { root, tree, components: shape.components })
    }

    fn bounds(&self) -> Steps {
        bounds(LEVEL - 1 + self.tree.longest_climb() + 2, 1)
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        self.apply(steps, one_change(component, value))
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        steps.read_values(self.root, self.components)
    }

    fn recover(&mut self, steps: &mut Stepper, interrupted: Option<usize>) -> Result<()> {
        match interrupted {
            Some(_) => self.apply(steps, Changes::new()),
            None => Ok(()),
        }
    }
}
