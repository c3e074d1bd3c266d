//! The loop that `afek` and `imbs-raynal` share: collect until nothing moves, or until one process
//! has been seen to move twice.
//!
//! Each register starts with a record of the value, whose tag is its writer and that writer's
//! sequence number. Every failed comparison shows a move, and there are n − 1 other processes, so
//! the loop ends by collect n + 1.

use super::prelude::*;

pub(super) struct DoubleCollect {
    shape: Shape,
    registers: Wide,
    /// Each process's last sequence number.
    sequences: Words,
    /// The last collect but one, and the last.
    before: Vec<Cached>,
    after: Vec<Cached>,
    /// For each process, the tag of the move that this scan has seen it make.
    moves: Vec<Option<u64>>,
}

pub(super) enum Outcome<'a> {
    /// Two collects agreed, and the view holds their values.
    Still,
    /// `writer` wrote twice during the scan. The later write put `rest` after its value.
    MovedTwice { writer: usize, rest: &'a [u8] },
}

impl DoubleCollect {
    pub(super) fn new(registers: Wide, space: &mut Space, shape: Shape) -> Self {
        Self {
            shape,
            registers,
            sequences: Words::new(space, shape.processes),

            before: vec![Cached::default(); shape.components],
            after: vec![Cached::default(); shape.components],
            moves: vec![None; shape.processes],
        }
    }

    pub(super) fn most_reads(&self) -> u64 {
        (self.shape.processes as u64 + 1) * self.shape.components as u64
    }

    /// Writes a value under a tag that no write has had, followed by the values of `view`.
    pub(super) fn write(
        &mut self,
        me: &Port<impl Memory>,
        component: usize,
        value: &[u8],
        view: &[Vec<u8>],
    ) -> Result<()> {
        let sequence = self.sequences.increment(me, me.process)?;
        let tag = sequence.wrapping_mul(Shape::MOST_PROCESSES as u64) | me.process as u64;
        let mut bytes = record::one(tag, value);
        record::push_all(&mut bytes, view);
        Ok(self.registers.write(me, component, &bytes)?)
    }

    pub(super) fn double_collect(
        &mut self,
        me: &Port<impl Memory>,
        view: &mut [Vec<u8>],
    ) -> Result<Outcome<'_>> {
        self.moves.fill(None);
        self.collect(me)?;
        for _ in 0..self.shape.processes {
            self.collect(me)?;
            let mut still = true;
            for (before, after) in self.before.iter().zip(&self.after) {
                let tag = tag_of(after)?;
                if tag == tag_of(before)? {
                    continue;
                }
                still = false;
                let writer = tag as usize % Shape::MOST_PROCESSES;
                let last_move = self.moves.get_mut(writer).ok_or(UNEXPLAINED)?;
                let seen = last_move.replace(tag);
                if let Some(other) = seen.filter(|&other| other != tag) {
                    return Ok(Outcome::MovedTwice { writer, rest: self.rest_of(tag.max(other))? });
                }
            }
            if still {
                for (value, register) in view.iter_mut().zip(&self.after) {
                    record::first(register.bytes())?.1.clone_into(value);
                }
                return Ok(Outcome::Still);
            }
        }
        Err(UNEXPLAINED)
    }

    fn collect(&mut self, me: &Port<impl Memory>) -> Result<()> {
        std::mem::swap(&mut self.before, &mut self.after);
        for (component, copy) in self.after.iter_mut().enumerate() {
            self.registers.refresh(me, component, copy)?;
        }
        Ok(())
    }

    /// A collect can see a write before it sees an earlier one, but the next collect catches up.
    /// So the later of two moves is in one of the last two collects.
    fn rest_of(&self, tag: u64) -> Result<&[u8]> {
        for register in self.after.iter().chain(&self.before) {
            let mut rest = register.bytes();
            if record::take(&mut rest)?.0 == tag {
                return Ok(rest);
            }
        }
        Err(UNEXPLAINED)
    }
}

const UNEXPLAINED: Error = Error::Damaged("a register changed in a way that no update explains");

fn tag_of(register: &Cached) -> Result<u64> {
    Ok(record::first(register.bytes())?.0)
}
