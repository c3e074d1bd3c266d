//! `bf-tree`: scans of one step, from a tree whose leaves are the components.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", figures 9 and 10.
//!
//! **Roles.** Any process updates and scans. An update writes its leaf and climbs, writing each
//! node as the concatenation of its children. Even steps write and odd steps read, so all who
//! write a node in one step write the same.
//!
//! **Linearization.** A scan at its read of the root. An update when its value first reaches the
//! root, or just before the value that overwrote it in the same step does.
//!
//! **Steps.** 1 for a scan and 2⌈log m⌉ + 6 for an update. That is two more than in the paper:
//! updates start at multiples of 4, not 2, so that nobody writes a leaf in another's idle step.
//!
//! **A kill** leaves a value half-way up, for any later climber to take along. A successor climbs
//! again from the same leaf, after which the root has that value or a newer one.

use super::prelude::*;
use super::register_tree::{ROOT, RegisterTree, left_first, sibling};

/// Climbs start at multiples of this.
const SPACING: usize = 4;

/// Everything below the root. `bf-hybrid` has one for each chunk.
pub(super) struct ComponentTree(RegisterTree);

impl ComponentTree {
    pub(super) fn new(plan: &mut Plan, shape: Shape, leaves: usize) -> Self {
        Self(RegisterTree::new(plan, leaves, |width| list_size(width, value_size(shape))))
    }

    pub(super) fn leaves(&self) -> usize {
        self.0.leaves()
    }

    /// The most steps of a climb: the wait, three at the leaf, and two a level less the last write.
    pub(super) fn climb_steps(&self) -> usize {
        if self.leaves() == 1 { 0 } else { SPACING - 1 + 3 + 2 * self.0.depth() - 1 }
    }

    /// Figure 10 without its last write. Writes `value`, if there is one, to the leaf at `place`
    /// from the left, and returns what the root must hold, if anything new.
    pub(super) fn climb(
        &self,
        steps: &mut Stepper,
        place: usize,
        value: Option<&[u8]>,
    ) -> Result<Option<Vec<Value>>> {
        let tree = &self.0;
        let mut node = self.leaf(steps, place);
        if node == ROOT {
            return Ok(value.map(|value| vec![value.to_vec()]));
        }
        let spacing = steps.corrected(SPACING, Misprint::ClimbSpacing, 2);
        steps.wait_until(0, spacing);
        match value {
            Some(value) => steps.write(tree.register(node), &[value][..])?,
            None => steps.idle(1),
        }
        // Of several writers of this leaf, all go on with the last one's value.
        let mut values = steps.read_values(tree.register(node), 1)?;
        steps.idle(1);
        loop {
            let beside =
                steps.read_values(tree.register(sibling(node)), tree.width(sibling(node)))?;
            let (left, right) = left_first(node, values, beside);
            values = left;
            values.extend(right);
            node /= 2;
            if node == ROOT {
                return Ok(Some(values));
            }
            steps.write(tree.register(node), &values)?;
        }
    }

    /// The leftmost leaf is the first node of the deepest level.
    fn leaf(&self, steps: &Stepper, place: usize) -> usize {
        let leaves = self.leaves();
        let depth = self.0.depth();
        let leftmost = steps.corrected(1 << depth, Misprint::LeafExponent, 2 * depth);
        leaves + (place + leftmost) % leaves
    }
}

pub(crate) struct Tree {
    root: Register,
    tree: ComponentTree,
}

impl Tree {
    fn climb(&self, steps: &mut Stepper, component: usize, value: Option<&[u8]>) -> Result<()> {
        let values = self.tree.climb(steps, component, value)?;
        match values {
            Some(values) => steps.write(self.root, &values),
            None => Ok(()),
        }
    }
}

impl Synchronous for Tree {
    const FACTS: Facts = Facts {
        name: "bf-tree",
        source: "Brodsky–Fich 2004",
        update: "2⌈log m⌉+4, here 2 more",
        scan: "1",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        let root = plan.register(list_size(shape.components, value_size(shape)));
        Ok(Self { root, tree: ComponentTree::new(plan, shape, shape.components) })
    }

    fn bounds(&self) -> Steps {
        bounds(self.tree.climb_steps() + 1, 1)
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        self.climb(steps, component, Some(value))
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        steps.read_values(self.root, self.tree.leaves())
    }

    fn recover(&mut self, steps: &mut Stepper, interrupted: Option<usize>) -> Result<()> {
        match interrupted {
            Some(component) => self.climb(steps, component, None),
            None => Ok(()),
        }
    }
}
