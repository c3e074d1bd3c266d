//! `bf-hybrid-process`: c trees over groups of processes, which update a phased object as one.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", theorem 5.1, second case.
//!
//! **Roles.** Any process updates and scans. Process j is in group j mod c. A wave climbs the
//! group's tree as in `bf-tree-process`, and then all its members make the same update of the
//! centre, a `bf-phased-process` with the groups for processes.
//!
//! The paper leaves two things open. A group has no local variables, so each wave first reads the
//! group's registers. And the centre allows an owner one update at a time, so waves are timed to
//! reach it twelve steps apart. Two that shared a round would overwrite each other's changes.
//!
//! **Linearization.** That of the centre's operations.
//!
//! **Steps.** 4⌈log ⌈n/c⌉⌉ + 22 for an update, or 14 when c = n. 3c + 2 for a scan.
//!
//! **A kill** is handled as in `bf-tree-process`.

use super::clocked::parts;
use super::phased_process::{APPLY_STEPS, PhasedProcess};
use super::prelude::*;
use super::stamps::ROUND;
use super::tree_process::{Changes, LEVEL, ProcessTree, one_change};

const RELOAD_STEPS: usize = 2;
/// Holds a reload and an update of the centre, and is a whole number of a tree's levels.
const WAVE_SPACING: usize = 2 * ROUND;

pub(crate) struct HybridProcess {
    centre: PhasedProcess,
    groups: Vec<ProcessTree>,
}

impl HybridProcess {
    /// This process's tree and its place there. `None` if it is a group by itself, and then it
    /// updates the centre as any process would.
    fn group(&self, steps: &Stepper) -> Option<(&ProcessTree, usize)> {
        let process = steps.process();
        let groups = self.groups.len();
        Some((&self.groups[process % groups], process / groups))
            .filter(|(tree, _)| tree.longest_climb() > 0)
    }

    fn apply(&mut self, steps: &mut Stepper, mut changes: Changes) -> Result<()> {
        if let Some((tree, member)) = self.group(steps) {
            let spacing = steps.corrected(WAVE_SPACING, Misprint::WaveSpacing, LEVEL);
            let until_round = tree.climb_steps(member) + RELOAD_STEPS;
            steps.wait_until(until_round.next_multiple_of(spacing) - until_round, spacing);
            changes = tree.climb(steps, member, changes)?;
            self.centre.reload(steps)?;
        }
        self.centre.apply(steps, changes)
    }
}

impl Synchronous for HybridProcess {
    const FACTS: Facts = Facts {
        name: "bf-hybrid-process",
        source: "Brodsky–Fich 2004",
        parameter: Some("c"),
        update: "Θ(log(n/c))",
        scan: "Θ(c)",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, params: &Params) -> Result<Self> {
        let groups = parts(params, shape.processes, "processes")?;
        let centre = PhasedProcess::new(plan, shape, groups);
        let tree = |group: usize| {
            ProcessTree::new(plan, shape, (shape.processes - group).div_ceil(groups))
        };
        Ok(Self { centre, groups: (0..groups).map(tree).collect() })
    }

    fn bounds(&self) -> Steps {
        let centre = self.centre.bounds();
        match self.groups[0].longest_climb() {
            0 => centre,
            climb => {
                bounds(WAVE_SPACING - 1 + climb + RELOAD_STEPS + APPLY_STEPS, centre.scan as usize)
            }
        }
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        self.apply(steps, one_change(component, value))
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        self.centre.scan(steps)
    }

    fn recover(&mut self, steps: &mut Stepper, interrupted: Option<usize>) -> Result<()> {
        if self.group(steps).is_none() {
            return self.centre.reload(steps);
        }
        match interrupted {
            Some(_) => self.apply(steps, Changes::new()),
            None => Ok(()),
        }
    }
}
