//! `one-register`: the whole object in one register, which components take turns to change.
//!
//! **Source.** Fich, "How Hard Is It to Take a Snapshot?", section 7.
//!
//! **Roles.** Any process updates and scans. In each block of 2m steps, two belong to a component:
//! one to read the register and one to write it back.
//!
//! **Linearization.** An update at its write, a scan at its read. Updates that share a turn differ
//! only in their own component.
//!
//! **Steps.** 2m + 1 for an update, 1 for a scan.
//!
//! **A kill** leaves nothing behind: an update has one write.

use super::prelude::*;

pub(crate) struct OneRegister {
    whole: Register,
    components: usize,
}

impl Synchronous for OneRegister {
    const FACTS: Facts =
        Facts { name: "one-register", source: "Fich 2005", update: "2m+1", scan: "1", ..LOCK_STEP };

    fn plan(plan: &mut Plan, shape: Shape, _: &Params) -> Result<Self> {
        let whole = plan.register(list_size(shape.components, value_size(shape)));
        Ok(Self { whole, components: shape.components })
    }

    fn bounds(&self) -> Steps {
        bounds(2 * self.components + 1, 1)
    }

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()> {
        steps.wait_until(2 * component, 2 * self.components);
        let mut values = steps.read_values(self.whole, self.components)?;
        values[component] = value.to_vec();
        steps.write(self.whole, &values)
    }

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>> {
        steps.read_values(self.whole, self.components)
    }
}
