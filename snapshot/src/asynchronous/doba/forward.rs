//! The update of figures 4 and 5, where several processes may forward one component at once.
//!
//! They do with LL/SC what figure 3 does with writes, and each step is void once `X` has changed.
//! Whoever makes a second SC fail began after the first, and so has done the same work.

use shm_registers::registers::{Link, Linked};

use super::super::prelude::*;
use super::{Arrays, Flagged};

/// 1 to note the component, 2 for lines 1 and 2, and 4 + 4 + 3 + 3 + 3 for the five calls.
pub(super) const UPDATE_STEPS: u64 = 20;

pub(super) struct Forwarding {
    pub(super) arrays: Arrays,
    pub(super) c: Linked,
    pub(super) x: Linked,
    /// The component of each process's last update, for its successor. It counts from 1.
    last_component: Words,
    /// The number of the scan that a value of `X` shows to be in progress.
    scan_in: fn(u64) -> Option<u64>,
}

impl Forwarding {
    pub(super) fn new(
        space: &mut Space,
        shape: Shape,
        x: Linked,
        scan_in: fn(u64) -> Option<u64>,
    ) -> Self {
        let arrays = Arrays::new(space, shape);
        let last_component = Words::new(space, shape.processes);
        let c = Flagged::registers(space, shape.components, shape);
        Self { arrays, c, x, last_component, scan_in }
    }

    pub(super) fn update(&self, me: &Port<impl Memory>, i: usize, value: &[u8]) -> Result<()> {
        self.last_component.write(me, me.process, i as u64 + 1)?;
        self.arrays.a.write(me, i, value)?;
        self.forward(me, i)
    }

    pub(super) fn recover(&self, me: &Port<impl Memory>) -> Result<()> {
        match self.last_component.read(me, me.process)?.checked_sub(1) {
            Some(i) => self.forward(me, i as usize),
            None => Ok(()),
        }
    }

    /// Lines 2 to 6.
    fn forward(&self, me: &Port<impl Memory>, i: usize) -> Result<()> {
        let x = self.x.load_linked(me, 0)?;
        if let Some(s) = (self.scan_in)(x.value) {
            self.forward_b(me, x, i)?;
            self.forward_b(me, x, i)?;
            let announce_c = || self.change_c(me, x, i, |c| c.1 != s, Flagged(false, s));
            announce_c()?;
            announce_c()?;
            self.change_c(me, x, i, |c| c == Flagged(false, s), Flagged(true, s))?;
        }
        Ok(())
    }

    fn forward_b(&self, me: &Port<impl Memory>, x: Link, i: usize) -> Result<()> {
        let link = self.arrays.b.version(me, i)?;
        let mut value = Vec::new();
        self.arrays.a.read(me, i, &mut value)?;
        if self.x.validate(me, 0, x)? {
            self.arrays.b.store_conditional(me, i, link, &value)?;
        }
        Ok(())
    }

    /// `AnnounceC` and `ForwardC`.
    fn change_c(
        &self,
        me: &Port<impl Memory>,
        x: Link,
        i: usize,
        is_due: impl Fn(Flagged) -> bool,
        new: Flagged,
    ) -> Result<()> {
        let c = self.c.load_linked(me, i)?;
        if self.x.validate(me, 0, x)? && is_due(Flagged::from_bits(c.value)) {
            self.c.store_conditional(me, i, c, new.bits())?;
        }
        Ok(())
    }
}
