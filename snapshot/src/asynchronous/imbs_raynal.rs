//! `imbs-raynal`: Imbs and Raynal 2010, algorithms 1 and 2. Any process may update any component,
//! and scan.
//!
//! An update writes first and helps later: it scans after its write, and leaves the view in its
//! own `HELPSNAP`. A scan that sees one process write twice returns that process's `HELPSNAP`. So
//! a scan that an update helps sees that update's value or a later one, which is *freshness*.
//!
//! **Linearization.** An update, at its write to `REG`. A scan, between its two equal collects, or
//! where the scan that it borrows from does.
//!
//! **Steps.** A scan takes from 2m to (n + 1)m, and 1 for `HELPSNAP`. An update takes a scan and 3.
//!
//! **A kill** may fall between the write and the help. The successor therefore helps before it
//! writes, or its first write would send scans to a stale view. Sequence numbers are raised in
//! shared memory before they are used, since a repeated one would hide a write from a scan.

use super::double_collect::{DoubleCollect, Outcome};
use super::prelude::*;

pub(crate) struct ImbsRaynal {
    reg: DoubleCollect,
    helpsnap: Wide,
    components: usize,
}

impl FromRegisters for ImbsRaynal {
    const FACTS: Facts = Facts {
        name: "imbs-raynal",
        source: "Imbs and Raynal 2010",
        update: "scan + 1",
        scan: "2m to (n+1)m",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let Shape { processes: n, components: m, value_bytes } = shape;
        let reg = Wide::compact(space, m, record::room(1, value_bytes), n);
        Ok(Self {
            reg: DoubleCollect::new(reg, space, shape),
            helpsnap: Wide::compact(space, n, record::room(m, value_bytes), n),
            components: m,
        })
    }
}

impl<M: Memory> Algorithm<M> for ImbsRaynal {
    fn bounds(&self) -> Steps {
        let scan = self.reg.most_reads() + 1;
        Steps { update: scan + 3, scan }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.help(me)
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.reg.write(me, component, value, &[])?;
        self.help(me)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        if let Outcome::MovedTwice { writer, .. } = self.reg.double_collect(me, view)? {
            let mut borrowed = Vec::new();
            self.helpsnap.read(me, writer, &mut borrowed)?;
            record::take_all(&borrowed, view)?;
        }
        Ok(())
    }
}

impl ImbsRaynal {
    fn help(&mut self, me: &Port<impl Memory>) -> Result<()> {
        let mut view = vec![Vec::new(); self.components];
        self.scan(me, &mut view)?;
        Ok(self.helpsnap.write(me, me.process, &record::all(&view))?)
    }
}
