//! `afek`: Afek, Attiya, Dolev, Gafni, Merritt and Shavit, in the form of section 2 of Fich's
//! survey. Any process may update any component, and scan.
//!
//! An update scans first, and writes that view along with its value. A scan that sees one process
//! write twice borrows the second write's view, which was taken between the two.
//!
//! **Linearization.** An update, at its write. A scan, between its two equal collects, or where
//! the scan that it borrows from does.
//!
//! **Steps.** A scan takes at most (n + 1)m. An update takes a scan and 2.
//!
//! **A kill** leaves the write made or not made. Sequence numbers are raised in shared memory
//! before they are used: a successor that counted from 0 would make an old view look the newest.

use super::double_collect::{DoubleCollect, Outcome};
use super::prelude::*;

pub(crate) struct Afek {
    registers: DoubleCollect,
    embedded: Vec<Vec<u8>>,
}

impl FromRegisters for Afek {
    const FACTS: Facts = Facts {
        name: "afek",
        source: "Afek et al. 1993",
        update: "O(mn)",
        scan: "n+2 collects",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let Shape { processes: n, components: m, value_bytes } = shape;
        let registers = Wide::compact(space, m, record::room(1 + m, value_bytes), n);
        Ok(Self {
            registers: DoubleCollect::new(registers, space, shape),
            embedded: vec![vec![]; m],
        })
    }
}

impl<M: Memory> Algorithm<M> for Afek {
    fn bounds(&self) -> Steps {
        let scan = self.registers.most_reads();
        Steps { update: scan + 2, scan }
    }

    fn recover(&mut self, _: &Port<M>) -> Result<()> {
        Ok(())
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        scan(&mut self.registers, me, &mut self.embedded)?;
        self.registers.write(me, component, value, &self.embedded)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        scan(&mut self.registers, me, view)
    }
}

fn scan(registers: &mut DoubleCollect, me: &Port<impl Memory>, view: &mut [Vec<u8>]) -> Result<()> {
    match registers.double_collect(me, view)? {
        Outcome::Still => Ok(()),
        Outcome::MovedTwice { rest, .. } => record::take_all(rest, view),
    }
}
