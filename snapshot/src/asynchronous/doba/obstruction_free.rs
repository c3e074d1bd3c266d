//! `doba-obstruction-free`: figure 2. One writer for each component, any number of scanners.
//!
//! As figure 1, but scanners sign `X` and `S`. A scan that finds another's name in either starts
//! again, after a short sleep so that two of them do not go on colliding. Updates cannot delay it.
//! See the [parent module](super) for linearization and kills.
//!
//! **Corrections.** Line 11 belongs inside line 6's `if`. And a number may not be reused: a forward
//! for one scan can land after another scan has read `C`, with nobody to overwrite it. So in place
//! of lines 2 and 3, each process counts its own scans, and process p takes only numbers that are p
//! modulo n. Like the figure, this only reads and writes.
//!
//! **A killed scan** has written its count before it used the number, and the successor reads it.
//!
//! **Steps.** An update takes at most 5. A scan that runs alone takes at most 3m + 6, of which
//! four are writes.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::super::prelude::*;
use super::Arrays;

pub(crate) struct ObstructionFree {
    arrays: Arrays,
    c: Words,
    /// `[proc, sip]`
    x: Words,
    /// `[proc, seq]`
    s: Words,
    /// Stays 0. A scan that backs off sleeps on it.
    sleep_word: Words,
    processes: u64,
    /// The scans that this process and its predecessors have begun. Each keeps the count in its
    /// private word of `A`, so that the object is no larger than the first release laid it out.
    scans: u64,
}

/// Scans of the first release, which may share the object, count up from 1 together and never get
/// this far. Ours take this many numbers from here on, which leaves a word room for a name.
const FIRST_NUMBER: u64 = 1 << 51;
/// The pause between two tries stops doubling here.
const LONG_PAUSE: Duration = Duration::from_millis(100);
const NAMES: u64 = Shape::MOST_PROCESSES as u64;

fn read_signed(me: &Port<impl Memory>, register: &Words) -> Result<(usize, u64)> {
    let word = register.read(me, 0)?;
    Ok(((word % NAMES) as usize, word / NAMES))
}

fn write_signed(me: &Port<impl Memory>, register: &Words, value: u64) -> Result<()> {
    Ok(register.write(me, 0, value * NAMES + me.process as u64)?)
}

impl ObstructionFree {
    /// A number that no scan has had.
    fn fresh_number(&mut self, me: &Port<impl Memory>) -> Result<u64> {
        self.scans = self.scans.wrapping_add(1) % (FIRST_NUMBER / self.processes);
        me.memory.store(self.arrays.a.private_word(me.process)?, self.scans, SeqCst)?;
        Ok(FIRST_NUMBER + self.scans * self.processes + me.process as u64)
    }

    /// The figure's scan. Returns false for its ⊥.
    fn try_scan(&mut self, me: &Port<impl Memory>, view: &mut [Vec<u8>]) -> Result<bool> {
        write_signed(me, &self.x, 1)?;
        let s = self.fresh_number(me)?;
        write_signed(me, &self.s, s)?;
        self.arrays.read_a(me, view)?;
        if read_signed(me, &self.x)?.0 != me.process {
            return Ok(false);
        }
        write_signed(me, &self.x, 0)?;
        self.arrays.take_forwards(me, view, |i| Ok(self.c.read(me, i)? == s))?;
        Ok(read_signed(me, &self.s)?.0 == me.process)
    }
}

impl FromRegisters for ObstructionFree {
    const FACTS: Facts = Facts {
        name: "doba-obstruction-free",
        source: "Do Ba 2006, figure 2",
        writers: Role::Single,
        progress: Progress::ObstructionFree,
        scan: "O(m) when alone",
        limits: "Scans that keep running into each other may never end.",
        ..super::FACTS
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let c = Words::new(space, shape.components);
        let x = Words::new(space, 1);
        let s = Words::new(space, 1);
        let _counter_of_first_release = Words::new(space, 1);
        let sleep_word = Words::new(space, 1);
        let arrays = Arrays::new(space, shape);
        Ok(Self { arrays, c, x, s, sleep_word, processes: shape.processes as u64, scans: 0 })
    }
}

impl<M: Memory + OsServices> Algorithm<M> for ObstructionFree {
    fn bounds(&self) -> Steps {
        Steps { update: 5, scan: 3 * self.arrays.m as u64 + 6 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.scans = me.memory.load(self.arrays.a.private_word(me.process)?, SeqCst)?;
        match self.arrays.to_repeat(me)? {
            Some(value) => self.update(me, me.process, &value),
            None => Ok(()),
        }
    }

    fn update(&mut self, me: &Port<M>, i: usize, value: &[u8]) -> Result<()> {
        self.arrays.a.write(me, i, value)?;
        let (scanner, in_progress) = read_signed(me, &self.x)?;
        if in_progress != 0 {
            let (owner, s) = read_signed(me, &self.s)?;
            if owner == scanner {
                self.arrays.b.write(me, i, value)?;
                self.c.write(me, i, s)?;
            }
        }
        Ok(())
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        // Each process sleeps for a different time, so that they fall out of step.
        let mut pause = Duration::from_micros(8 + me.process as u64 % 8);
        loop {
            let is_valid = self.try_scan(me, view)?;
            if is_valid {
                return Ok(());
            }
            me.memory.sleep(self.sleep_word.offset(0)?, 0, pause)?;
            if pause < LONG_PAUSE {
                pause *= 2;
            }
        }
    }
}
