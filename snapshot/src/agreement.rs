//! Lattice agreement in O(n) steps: Inoue, Chen, Masuzawa and Tokura, as outlined in section 4 of
//! Fich's survey.
//!
//! Processes agree on *sets of processes*, and then join those processes' inputs. Each starts at its
//! own leaf of a binary tree, with the set of itself. The sets that reach a node from one side form
//! a chain, so their size identifies them. A node has a row of cells for each side. A process puts
//! its set in the cell of that size, and marks the cells below, from the top down: so the filled
//! cells at the start of a row always end with a set. It then follows both rows until neither
//! grows, which is a snapshot of their two lengths, and goes up with the union of the two sets.
//!
//! **Recycling.** The source takes a new tree for each round. Here there is one, and whatever bears
//! an earlier round's number counts as empty. Only the current round matters, so it is enough that
//! a late process cannot spoil a cell: it checks the round between its LL and its SC.
//!
//! **Steps.** A node over k processes takes at most 6k + 2, so a proposal takes O(n).
//!
//! **A kill** leaves an input and some cells. A successor that proposes in the same round climbs
//! again with that input.

use shm_registers::Memory;
use shm_registers::registers::{Port, Space, Wide, Words, bits_for};

use crate::{Result, record};

/// An endless series of lattice agreements, called rounds, of which one is open at a time.
///
/// In a round, each output is the join of some inputs, including the process's own, and any two
/// outputs are comparable. Like the registers, this is only a layout, over memory that starts zeroed.
#[derive(Clone, Copy, Debug)]
pub struct Agreement {
    processes: usize,
    ended_rounds: Words,
    inputs: Wide,
    /// A row of `processes` cells for each level, shared out among that level's sides.
    cells: Wide,
}

/// One side of a node, as far as a process has followed it.
struct Side {
    cells: std::ops::Range<usize>,
    set: Vec<u8>,
}

impl Agreement {
    /// Lays it out for this many processes, whose inputs take up to `input_bytes`.
    pub fn new(space: &mut Space, processes: usize, input_bytes: usize) -> Self {
        let cells = processes.saturating_mul(height(processes));
        Self {
            processes,
            ended_rounds: Words::new(space, 1),
            inputs: Wide::compact(space, processes, record::room(1, input_bytes), processes),
            cells: Wide::new(space, cells, record::room(1, processes.div_ceil(8)), processes),
        }
    }

    /// The most steps that a proposal takes.
    pub fn most_steps(&self) -> u64 {
        let climb: u64 = (1..=height(self.processes)).map(|level| (6 << level) + 2).sum();
        2 + climb + self.processes as u64 + 1
    }

    /// The round that is open. The first is 1.
    ///
    /// # Errors
    ///
    /// [`Error::Memory`](crate::Error::Memory) if the access fails.
    pub fn round(&self, me: &Port<impl Memory>) -> Result<u64> {
        Ok(self.ended_rounds.read(me, 0)?.wrapping_add(1))
    }

    /// Ends a round and opens the next, unless that has happened already.
    ///
    /// # Errors
    ///
    /// [`Error::Memory`](crate::Error::Memory) if the access fails.
    pub fn end_round(&self, me: &Port<impl Memory>, round: u64) -> Result<()> {
        me.memory.compare_and_swap(self.ended_rounds.offset(0)?, round.wrapping_sub(1), round)?;
        Ok(())
    }

    /// Proposes in a round that has been opened, and calls `join` with each input of the output.
    /// Returns false if the round ended first: then what was joined means nothing.
    ///
    /// Only a process's first input in a round counts.
    ///
    /// # Errors
    ///
    /// Those of `join`. [`Error::Memory`](crate::Error::Memory) if an access fails or the input is
    /// too long, and [`Error::Damaged`](crate::Error::Damaged) if memory has been overwritten.
    pub fn propose(
        &self,
        me: &Port<impl Memory>,
        round: u64,
        input: &[u8],
        mut join: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<bool> {
        let mut bytes = Vec::new();
        self.inputs.read(me, me.process, &mut bytes)?;
        if record::first(&bytes)?.0 < round {
            self.inputs.write(me, me.process, &record::one(round, input))?;
        }
        let mut set = vec![0; self.processes.div_ceil(8)];
        set[me.process / 8] = 1 << (me.process % 8);
        for level in 0..height(self.processes) {
            self.merge(me, round, level, &mut set)?;
        }
        for process in (0..self.processes).filter(|it| set[it / 8] >> (it % 8) & 1 == 1) {
            self.inputs.read(me, process, &mut bytes)?;
            join(record::first(&bytes)?.1)?;
        }
        Ok(self.round(me)? == round)
    }

    /// Takes a set through the node whose sides have `2^level` processes each.
    fn merge(
        &self,
        me: &Port<impl Memory>,
        round: u64,
        level: usize,
        set: &mut [u8],
    ) -> Result<()> {
        let mut rows = [me.process >> level, (me.process >> level) ^ 1].map(|side| {
            let start = |side: usize| level * self.processes + self.processes.min(side << level);
            Side { cells: start(side)..start(side + 1), set: Vec::new() }
        });
        let size: u32 = set.iter().map(|byte| byte.count_ones()).sum();
        let mut contents = &*set;
        for cell in rows[0].cells.clone().take(size as usize).rev() {
            self.fill(me, round, cell, std::mem::take(&mut contents))?;
        }
        loop {
            let own_grew = self.follow(me, round, &mut rows[0])?;
            let other_grew = self.follow(me, round, &mut rows[1])?;
            if !own_grew && !other_grew {
                break;
            }
        }
        for row in rows {
            for (ours, theirs) in set.iter_mut().zip(row.set) {
                *ours |= theirs;
            }
        }
        Ok(())
    }

    /// Makes sure that a cell is filled in this round, if the round is still open. Whoever defeats
    /// the second SC began after the first, and so belongs to this round or a later one.
    fn fill(&self, me: &Port<impl Memory>, round: u64, cell: usize, set: &[u8]) -> Result<()> {
        let mut bytes = Vec::new();
        for _ in 0..2 {
            let link = self.cells.read(me, cell, &mut bytes)?;
            if record::first(&bytes)?.0 >= round || self.round(me)? != round {
                break;
            }
            let stored = self.cells.store_conditional(me, cell, link, &record::one(round, set))?;
            if stored {
                break;
            }
        }
        Ok(())
    }

    /// Moves on to the first empty cell of a row. Returns whether that was any further.
    fn follow(&self, me: &Port<impl Memory>, round: u64, row: &mut Side) -> Result<bool> {
        let start = row.cells.start;
        let mut bytes = Vec::new();
        while !row.cells.is_empty() {
            self.cells.read(me, row.cells.start, &mut bytes)?;
            let (filled_in, set) = record::first(&bytes)?;
            if filled_in != round {
                break;
            }
            set.clone_into(&mut row.set);
            row.cells.start += 1;
        }
        Ok(row.cells.start > start)
    }
}

fn height(leaves: usize) -> usize {
    bits_for(leaves.saturating_sub(1)) as usize
}
