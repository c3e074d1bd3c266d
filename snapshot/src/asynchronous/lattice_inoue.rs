//! `lattice-inoue`: the snapshot of Attiya, Herlihy and Rachman over the lattice agreement of Inoue
//! et al., as in section 4 of Fich's survey. One writer for each component, any number of scanners.
//!
//! A scan collects and proposes that view in the open round of an [`Agreement`], or in a new round
//! if it has solved this one. Its output is valid if the round is still open afterwards: it is then
//! comparable with the round's other outputs, and below every input of a later round. Only a process
//! with a valid output ends a round. So after two failures there is one to borrow, from a round that
//! opened during the scan. An update writes and then scans, so that no view can have a later update
//! without this one.
//!
//! **Linearization.** Valid views form a chain. Scans are in its order, and an update goes before
//! the first view that has it.
//!
//! **Steps.** A scan takes at most two collects, two proposals and n + 4: O(n). An update takes 1 more.
//!
//! **Space** is one recycled agreement, and each process's last valid output.
//!
//! **A kill** may leave a write without its scan, which the successor makes up for. It may also
//! leave an old input in the open round. That is harmless to a scan, whose output is still above
//! every output that the round has had.

use super::prelude::*;
use super::view::View;
use crate::Agreement;

pub(crate) struct LatticeInoue {
    shape: Shape,
    /// Each component's tag and value.
    values: Wide,
    agreement: Agreement,
    /// Each process's last valid output, tagged with its round.
    outputs: Wide,
    view: View,
    tag: u64,
    solved: u64,
}

impl FromRegisters for LatticeInoue {
    const FACTS: Facts = Facts {
        name: "lattice-inoue",
        source: "Attiya, Herlihy and Rachman 1995, over Inoue et al. 1994",
        writers: Role::Single,
        update: "O(n)",
        scan: "O(n)",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let Shape { processes: n, components: m, value_bytes } = shape;
        Ok(Self {
            shape,
            values: Wide::compact(space, m, record::room(1, value_bytes), n),
            agreement: Agreement::new(space, n, View::room(shape)),
            outputs: Wide::compact(space, n, record::room(1, View::room(shape)), n),
            view: View::new(m),
            tag: 0,
            solved: 0,
        })
    }
}

impl<M: Memory> Algorithm<M> for LatticeInoue {
    fn bounds(&self) -> Steps {
        let n = self.shape.processes as u64;
        let m = self.shape.components as u64;
        let scan = 2 * (2 + m + self.agreement.most_steps()) + n;
        Steps { update: 1 + scan, scan }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        let mut bytes = Vec::new();
        self.outputs.read(me, me.process, &mut bytes)?;
        self.solved = record::first(&bytes)?.0;
        if me.process < self.shape.components {
            self.values.read(me, me.process, &mut bytes)?;
            self.tag = record::first(&bytes)?.0;
            self.agree(me)?;
        }
        Ok(())
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.tag = self.tag.wrapping_add(1);
        self.values.write(me, component, &record::one(self.tag, value))?;
        self.agree(me)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.agree(me)?;
        self.view.copy_to(view);
        Ok(())
    }
}

impl LatticeInoue {
    /// Leaves a valid view in `self.view` that has every write made before the call.
    fn agree(&mut self, me: &Port<impl Memory>) -> Result<()> {
        let first = self.unsolved_round(me)?;
        let is_valid = self.propose_in(me, first)?;
        if is_valid {
            return Ok(());
        }
        let second = self.unsolved_round(me)?;
        let is_valid = self.propose_in(me, second)?;
        if is_valid {
            return Ok(());
        }
        let mut bytes = Vec::new();
        for process in 0..self.shape.processes {
            self.outputs.read(me, process, &mut bytes)?;
            let (round, output) = record::first(&bytes)?;
            if round > first {
                self.view.clear();
                return self.view.join(output);
            }
        }
        Err(Error::Damaged("a round of lattice agreement ended without an output"))
    }

    fn unsolved_round(&self, me: &Port<impl Memory>) -> Result<u64> {
        let open = self.agreement.round(me)?;
        if open != self.solved {
            return Ok(open);
        }
        self.agreement.end_round(me, open)?;
        Ok(open.wrapping_add(1))
    }

    /// Returns whether the output, now in `self.view`, is valid.
    fn propose_in(&mut self, me: &Port<impl Memory>, round: u64) -> Result<bool> {
        let mut bytes = Vec::new();
        for component in 0..self.shape.components {
            self.values.read(me, component, &mut bytes)?;
            let (tag, value) = record::first(&bytes)?;
            self.view.set(component, tag, value);
        }
        let input = self.view.encode();
        self.view.clear();
        let valid = self.agreement.propose(me, round, &input, |other| self.view.join(other))?;
        if valid {
            self.outputs.write(me, me.process, &record::one(round, &self.view.encode()))?;
            self.solved = round;
        }
        Ok(valid)
    }
}
