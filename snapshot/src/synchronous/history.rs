//! `neiger-singh-history`: each register holds its component's recent values, with their times.
//!
//! **Source.** Neiger and Singh, as told in Brodsky and Fich, section 1.
//!
//! **Roles.** Process i alone updates component i. Any process scans.
//!
//! **Linearization.** An update at its write. A scan just before its first step: from each register
//! it takes the last value written before that. It reads its last register m − 1 steps later, so a
//! register keeps the values of the last m steps and one more.
//!
//! **Steps.** 1 for an update, m for a scan.
//!
//! **A kill** leaves nothing behind. A successor reads its history back.

use super::prelude::*;
use crate::algorithm::Role;

/// Values with the steps in which they were written, oldest first.
type Recent = Vec<(u64, Value)>;

pub(crate) struct History {
    registers: Array,
    own: Recent,
}

impl Synchronous for History {
    const FACTS: Facts = Facts {
        name: "neiger-singh-history",
        source: "Neiger–Singh 1993",
        writers: Role::Single,
        update: "O(1)",
        scan: "Θ(n)",
        ..LOCK_STEP
    };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        let size = list_size(shape.components + 1, size_of::<u64>() + value_size(shape));
        Ok(Self { registers: plan.array(shape.components, size), own: Recent::new() })
    }

    fn bounds(&self) -> Steps {
        bounds(1, self.registers.len())
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        let now = steps.time();
        let earliest_scan = (now + 1).saturating_sub(self.registers.len() as u64);
        let older = self.own.partition_point(|&(time, _)| time < earliest_scan);
        self.own.drain(..older.saturating_sub(1));
        self.own.push((now, value.to_vec()));
        steps.write(self.registers.at(component), &self.own)
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        let start = steps.time();
        let value_at_start = |register| {
            let recent: Recent = steps.read(register)?;
            let last = recent.into_iter().rfind(|&(time, _)| time < start);
            Ok(last.map(|(_, value)| value).unwrap_or_default())
        };
        self.registers.iter().map(value_at_start).collect()
    }

    fn recover(&mut self, steps: &mut Stepper, _: Option<usize>) -> Result<()> {
        if steps.process() < self.registers.len() {
            self.own = steps.read(self.registers.at(steps.process()))?;
        }
        Ok(())
    }
}
