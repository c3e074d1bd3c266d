//! A balanced, strictly binary tree of registers. Node j has the children 2j and 2j + 1.

use super::plan::{Plan, Register};

/// Has no register here: each protocol keeps the root its own way.
pub(super) const ROOT: usize = 1;

pub(super) struct RegisterTree {
    /// The leaves under each node.
    widths: Vec<usize>,
    /// Of the nodes after the root.
    registers: Vec<Register>,
}

impl RegisterTree {
    /// `size` gives the bytes of a node's register from the number of leaves under it.
    pub(super) fn new(plan: &mut Plan, leaves: usize, size: impl Fn(usize) -> usize) -> Self {
        let mut widths = vec![1; 2 * leaves];
        for node in (ROOT..leaves).rev() {
            widths[node] = widths[2 * node] + widths[2 * node + 1];
        }
        let registers =
            widths[ROOT + 1..].iter().map(|&width| plan.register(size(width))).collect();
        Self { widths, registers }
    }

    /// Also the number of the first leaf.
    pub(super) fn leaves(&self) -> usize {
        self.widths[ROOT]
    }

    /// Of the deepest leaf.
    pub(super) fn depth(&self) -> usize {
        self.leaves().next_power_of_two().ilog2() as usize
    }

    pub(super) fn width(&self, node: usize) -> usize {
        self.widths[node]
    }

    pub(super) fn register(&self, node: usize) -> Register {
        self.registers[node - ROOT - 1]
    }
}

pub(super) fn sibling(node: usize) -> usize {
    node ^ 1
}

/// What a node and its sibling hold, with the left one's first.
pub(super) fn left_first<T>(node: usize, own: T, siblings: T) -> (T, T) {
    if node.is_multiple_of(2) { (own, siblings) } else { (siblings, own) }
}
