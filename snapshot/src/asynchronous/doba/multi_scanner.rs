//! `doba-multi-scanner`: figure 5. Any process may update any component, and scan.
//!
//! There is one *logical scan* at a time, figure 4's, in three phases that any scanner may carry
//! out. It leaves its view in `SS`. A scanner pushes the one in progress to its end, then a second
//! one, which began after the scanner did, and returns what is in `SS`. The update is in
//! [`forward`](super::forward).
//!
//! **Linearization.** A scan, where its logical scan leaves phase 2. For updates, killed or not, see
//! the [parent module](super). A killed scanner leaves a phase for the next one to do.
//!
//! **Corrections.** Line 14 needs a variable of its own, line 16 tests `x.seq`, line 20 stores
//! `x.toggle`, and lines 18 to 22 come after the loop.
//!
//! **The toggle.** `SS` holds the complement of the figure's, so line 19 tests for equality and line
//! 20 stores the complement of `x.toggle`. The two must differ at first, and memory starts zeroed.
//!
//! **Steps.** An update takes at most 20, and a scan at most 8m + 23. Each `A_p` is one register.

use shm_registers::registers::{Link, Linked, bits_for};

use super::super::prelude::*;
use super::Flagged;
use super::forward::{Forwarding, UPDATE_STEPS};

pub(crate) struct MultiScanner {
    forwarding: Forwarding,
    /// Each process's copy of `A`.
    a_p: Wide,
    /// A view, tagged with the toggle that the next logical scan will have.
    ss: Wide,
}

/// `X`. Phases count from 0 here. The process is needed only in the last, so it has the high bits.
#[derive(Clone, Copy)]
struct X {
    toggle: u64,
    phase: u64,
    seq: u64,
    process: usize,
}

const CHOOSE: u64 = 0;
const READ_A: u64 = 1;
const COMPILE: u64 = 2;

impl MultiScanner {
    fn seq_bits(&self) -> u32 {
        bits_for(self.forwarding.arrays.m)
    }

    /// `LL(X)`, if `X` is in this phase.
    fn enter(&self, me: &Port<impl Memory>, phase: u64) -> Result<Option<(X, Link)>> {
        let link = self.forwarding.x.load_linked(me, 0)?;
        let bits = link.value;
        let rest = link.value >> 3;
        let seq = rest % (1 << self.seq_bits());
        let process = (rest >> self.seq_bits()) as usize;
        let x = X { toggle: bits & 1, phase: bits >> 1 & 3, seq, process };
        Ok((x.phase == phase).then_some((x, link)))
    }

    /// `SC(X, x)`
    fn leave(&self, me: &Port<impl Memory>, link: Link, x: X) -> Result<()> {
        let rest = (x.process as u64) << self.seq_bits() | x.seq;
        self.forwarding.x.store_conditional(me, 0, link, rest << 3 | x.phase << 1 | x.toggle)?;
        Ok(())
    }

    /// `PushLS`. It uses `view` as scratch space.
    fn push(&self, me: &Port<impl Memory>, view: &mut [Vec<u8>]) -> Result<()> {
        let Forwarding { arrays, c, .. } = &self.forwarding;

        if let Some((x, link)) = self.enter(me, CHOOSE)? {
            let s = arrays.choose_number(|i| Ok(Flagged::read(me, c, i)?.1))?;
            self.leave(me, link, X { phase: READ_A, seq: s, process: 0, ..x })?;
        }
        if let Some((x, link)) = self.enter(me, READ_A)? {
            arrays.read_a(me, view)?;
            self.a_p.write(me, me.process, &record::all(view))?;
            self.leave(me, link, X { phase: COMPILE, process: me.process, ..x })?;
        }
        if let Some((x, link)) = self.enter(me, COMPILE)? {
            let mut copy = Vec::new();
            self.a_p.read(me, x.process, &mut copy)?;
            record::take_all(&copy, view)?;
            let forwarded = Flagged(true, x.seq);
            arrays.take_forwards(me, view, |i| Ok(Flagged::read(me, c, i)? == forwarded))?;
            self.publish(me, x, link, view)?;
            self.leave(me, link, X { toggle: x.toggle ^ 1, phase: CHOOSE, ..x })?;
        }
        Ok(())
    }

    /// Lines 18 to 20.
    fn publish(&self, me: &Port<impl Memory>, x: X, link: Link, view: &[Vec<u8>]) -> Result<()> {
        let mut ss = Vec::new();
        let version = self.ss.read(me, 0, &mut ss)?;
        if record::first(&ss)?.0 == x.toggle && self.forwarding.x.validate(me, 0, link)? {
            let published = record::one(x.toggle ^ 1, &record::all(view));
            self.ss.store_conditional(me, 0, version, &published)?;
        }
        Ok(())
    }
}

impl FromRegisters for MultiScanner {
    const FACTS: Facts =
        Facts { name: "doba-multi-scanner", source: "Do Ba 2006, figure 5", ..super::FACTS };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let Shape { processes: n, components: m, value_bytes } = shape;
        let x = Linked::new(space, 1, 3 + bits_for(m) + bits_for(n - 1));
        // In that phase the process's bits are 0.
        let scan_in = |x: u64| (x >> 1 & 3 == READ_A).then_some(x >> 3);
        Ok(Self {
            forwarding: Forwarding::new(space, shape, x, scan_in),
            a_p: Wide::compact(space, n, record::room(m, value_bytes), n),
            ss: Wide::compact(space, 1, record::room(1, record::room(m, value_bytes)), n),
        })
    }
}

impl<M: Memory> Algorithm<M> for MultiScanner {
    fn bounds(&self) -> Steps {
        Steps { update: UPDATE_STEPS, scan: 8 * self.forwarding.arrays.m as u64 + 23 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.forwarding.recover(me)
    }

    fn update(&mut self, me: &Port<M>, i: usize, value: &[u8]) -> Result<()> {
        self.forwarding.update(me, i, value)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.push(me, view)?;
        self.push(me, view)?;
        let mut ss = Vec::new();
        self.ss.read(me, 0, &mut ss)?;
        record::take_all(record::first(&ss)?.1, view)
    }
}
