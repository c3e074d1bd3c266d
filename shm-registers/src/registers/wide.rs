//! Atomic registers for byte strings: any number of writers and readers, wait-free, and whole
//! whoever is killed or stopped, wherever.
//!
//! **Idea.** A register is one word, the *version* of its value: which buffer holds it, who filled
//! that buffer, and how often the buffer had been claimed. A writer fills a buffer that nobody
//! needs and then stores its version, so a write takes effect at that one store or not at all.
//! No version recurs, which makes compare-and-swap a store-conditional.
//!
//! **Holds.** Each process has one word, its hold, that names the version it is filling or
//! copying. A reader posts a request there, and whoever comes first, the reader or a writer in
//! search of a buffer, replaces the request with what the register then holds. The read takes
//! effect at that load.
//!
//! **Reuse.** Nothing is ever freed, so a kill can leak nothing. A buffer's claim word names its
//! last version and the register it was for. That version is dead if its writer no longer holds
//! it, *then* the register does not, and *then* no reader does.
//!
//! **Why a search ends.** At any instant, at most `k = registers + processes` versions are alive
//! or in search of a buffer. Every search of the pool starts at buffer 0, and passes buffer `i`
//! only at an instant when a live version is in it. So at most `k − i` are ever at `i` or beyond,
//! and a pool of `k` buffers is enough.
//!
//! **Cost.** A read makes at most 9 accesses. A write usually takes one of two buffers set aside
//! for its register, and looks once at each hold. At worst it does so for each buffer of the pool.
//!
//! **Orderings.** Registers, claims and new holds are `SeqCst`: a reader stores its hold and loads
//! the register, a writer does the opposite, and one must see the other. `[let go]` puts a
//! process's use of a buffer before the next writer's.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::port::Port;
use super::space::{Space, bits_for};
use super::words::Words;
use crate::fault::Fault;
use crate::memory::{Access, LINE, Memory, WORD};

/// Marks a hold that is a request: a nonce, and in the low bits the register.
const REQUEST: u64 = 1 << 63;
/// Leaves at least 35 bits to count a buffer's claims, and over 48 in common shapes.
const MOST_ADDRESS_BITS: u32 = 28;

/// Identifies one write, and serves as its link. The default stands for the initial value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version(u64);

/// A private copy of one register, which [`Wide::refresh`] copies again only after a write.
#[derive(Clone, Debug, Default)]
pub struct Cached {
    version: Version,
    bytes: Vec<u8>,
}

impl Cached {
    /// The value as of the last refresh.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// Atomic registers, with LL/SC/VL, for values of up to a fixed length. They start out empty.
#[derive(Clone, Copy, Debug)]
pub struct Wide {
    registers: Words,
    holds: Words,
    claims_at: u64,
    buffers_at: u64,
    /// A buffer is a length and the bytes.
    buffer_bytes: u64,
    capacity: usize,
    processes: usize,
    /// Buffers set aside for each register. They come after the pool.
    spares: usize,
    pool: usize,
    buffers: usize,
    /// A version is, from the top: 0, a count, the writer, the buffer. A claim is the same with
    /// the register in place of the buffer.
    index_bits: u32,
    writer_bits: u32,
}

impl Wide {
    /// Takes `3 × count + processes` buffers.
    pub fn new(space: &mut Space, count: usize, capacity: usize, processes: usize) -> Self {
        Self::with_spares(2, space, count, capacity, processes)
    }

    /// Takes only `count + processes` buffers, and a write may look at every register. For large
    /// values, and for algorithms that collect before they write anyway.
    pub fn compact(space: &mut Space, count: usize, capacity: usize, processes: usize) -> Self {
        Self::with_spares(0, space, count, capacity, processes)
    }

    fn with_spares(
        spares: usize,
        space: &mut Space,
        count: usize,
        capacity: usize,
        processes: usize,
    ) -> Self {
        let pool = count.saturating_add(processes);
        let buffers = pool.saturating_add(count.saturating_mul(spares));
        let index_bits = bits_for(buffers);
        let writer_bits = bits_for(processes.saturating_sub(1));
        if index_bits + writer_bits > MOST_ADDRESS_BITS {
            space.overflow();
        }
        let buffer_bytes = ((capacity as u64).min(1 << 62) + WORD).next_multiple_of(LINE);
        Self {
            registers: Words::new(space, count),
            holds: Words::new(space, processes),
            claims_at: space.reserve(buffers, WORD),
            buffers_at: space.reserve(buffers, buffer_bytes),
            buffer_bytes,
            capacity,
            processes,
            spares,
            pool,
            buffers,
            index_bits,
            writer_bits,
        }
    }

    /// The offset of a word that the registers leave to a process: the last of its hold's cache line.
    #[doc(hidden)]
    pub fn private_word(&self, process: usize) -> Result<u64, Fault> {
        Ok(self.holds.offset(process)? + LINE - WORD)
    }

    /// Replaces `into` with the value. This is also load-linked.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register or process, or if the registers are
    /// damaged. Or a [`Fault`] of the memory.
    pub fn read(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        into: &mut Vec<u8>,
    ) -> Result<Version, Fault> {
        let at = self.registers.offset(index)?;
        me.memory.as_one_step(Access::Read, at, || {
            self.copy(me, index, me.memory.load(at, SeqCst)?, into)
        })
    }

    /// A read that costs one load if the register has not been written since the last one.
    ///
    /// # Errors
    /// As for [`Wide::read`].
    pub fn refresh<'a>(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        cached: &'a mut Cached,
    ) -> Result<&'a [u8], Fault> {
        let at = self.registers.offset(index)?;
        me.memory.as_one_step(Access::Read, at, || {
            let seen = me.memory.load(at, SeqCst)?;
            if seen != cached.version.0 {
                cached.version = Version(REQUEST); // Matches nothing, should the copy fail.
                cached.version = self.copy(me, index, seen, &mut cached.bytes)?;
            }
            Ok(())
        })?;
        Ok(&cached.bytes)
    }

    /// Load-linked without the value. To validate a link, compare it with this.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn version(&self, me: &Port<impl Memory>, index: usize) -> Result<Version, Fault> {
        self.registers.read(me, index).map(Version)
    }

    /// Replaces a register's value.
    ///
    /// # Errors
    /// As for [`Wide::read`], and [`Fault::OutOfRange`] if the value exceeds the capacity.
    pub fn write(&self, me: &Port<impl Memory>, index: usize, value: &[u8]) -> Result<(), Fault> {
        let memory = &me.memory;
        let at = self.registers.offset(index)?;
        memory.as_one_step(Access::Write, at, || {
            memory.store(at, self.fill(me, index, value)?, SeqCst)?;
            self.let_go(me)
        })
    }

    /// Writes if nothing has been written since `link`, and says whether it did.
    ///
    /// # Errors
    /// As for [`Wide::write`].
    pub fn store_conditional(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        link: Version,
        value: &[u8],
    ) -> Result<bool, Fault> {
        let memory = &me.memory;
        let at = self.registers.offset(index)?;
        memory.as_one_step(Access::Modify, at, || {
            let found = memory.compare_and_swap(at, link.0, self.fill(me, index, value)?)?;
            self.let_go(me)?;
            Ok(found == link.0)
        })
    }

    /// The words that hold the versions. Storing 0 in one resets it to the initial version.
    pub(super) fn registers(&self) -> &Words {
        &self.registers
    }

    /// Copies the version `seen` in a register, or a later one.
    fn copy(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        seen: u64,
        into: &mut Vec<u8>,
    ) -> Result<Version, Fault> {
        let version = if seen == 0 { 0 } else { self.hold(me, index)? };
        if version == 0 {
            into.clear();
            return Ok(Version(0));
        }
        let at = self.buffer(self.index_in(version))?;
        let len = me.memory.load(at, Relaxed)?;
        if len > self.capacity as u64 {
            return Err(Fault::OutOfRange);
        }
        into.resize(len as usize, 0);
        me.memory.read(at + WORD, into)?;
        self.let_go(me)?;
        Ok(Version(version))
    }

    fn hold(&self, me: &Port<impl Memory>, index: usize) -> Result<u64, Fault> {
        let memory = &me.memory;
        let hold_at = self.holds.offset(me.process)?;
        // The nonce keeps a slow answer to an earlier request from landing on this one.
        let nonce = memory.load(hold_at + WORD, Relaxed)?.wrapping_add(1);
        memory.store(hold_at + WORD, nonce, Relaxed)?;
        let request = REQUEST | nonce << self.index_bits | index as u64;
        memory.store(hold_at, request, SeqCst)?;
        self.answer(me, hold_at, request)
    }

    /// Answers a request unless somebody else has. Returns what the hold now says.
    fn answer(&self, me: &Port<impl Memory>, hold_at: u64, request: u64) -> Result<u64, Fault> {
        let version = self.registers.read(me, self.index_in(request))?;
        let found = me.memory.compare_and_swap(hold_at, request, version)?;
        Ok(if found == request { version } else { found })
    }

    fn let_go(&self, me: &Port<impl Memory>) -> Result<(), Fault> {
        me.memory.store(self.holds.offset(me.process)?, 0, Release) // [let go]
    }

    /// Puts a value for a register in a buffer. Returns its version, which the caller now holds.
    fn fill(&self, me: &Port<impl Memory>, index: usize, value: &[u8]) -> Result<u64, Fault> {
        if value.len() > self.capacity {
            return Err(Fault::OutOfRange);
        }
        let first_spare = self.pool + index * self.spares;
        for buffer in (first_spare..first_spare + self.spares).chain(0..self.pool) {
            if buffer == 0 {
                // A process counts once: not for a search and for what a killed predecessor held.
                self.holds.write(me, me.process, 0)?;
            }
            if let Some(version) = self.claim(me, buffer, index)? {
                let at = self.buffer(buffer)?;
                me.memory.store(at, value.len() as u64, Relaxed)?;
                me.memory.write(at + WORD, value)?;
                return Ok(version);
            }
        }
        // Only damage can make every buffer look alive.
        Err(Fault::OutOfRange)
    }

    fn claim(
        &self,
        me: &Port<impl Memory>,
        buffer: usize,
        index: usize,
    ) -> Result<Option<u64>, Fault> {
        let memory = &me.memory;
        let claim_at = self.claims_at + buffer as u64 * WORD;
        let last = memory.load(claim_at, SeqCst)?;
        if last != 0 && self.is_alive(me, last, buffer)? {
            return Ok(None);
        }
        let shift = self.writer_bits + self.index_bits;
        let count = (((last >> shift).wrapping_add(1) << shift) & !REQUEST).max(1 << shift);
        let prefix = count | (me.process as u64) << self.index_bits;
        let version = prefix | buffer as u64;
        // Whoever sees the claim sees the hold too.
        memory.store(self.holds.offset(me.process)?, version, Release)?; // [let go]
        let found = memory.compare_and_swap(claim_at, last, prefix | index as u64)?;
        Ok((found == last).then_some(version))
    }

    fn is_alive(&self, me: &Port<impl Memory>, claim: u64, buffer: usize) -> Result<bool, Fault> {
        let index = self.index_in(claim);
        let prefix = claim >> self.index_bits;
        let version = prefix << self.index_bits | buffer as u64;
        let writer = (prefix & ((1 << self.writer_bits) - 1)) as usize;
        if self.holds.read(me, writer)? == version || self.registers.read(me, index)? == version {
            return Ok(true);
        }
        for reader in (0..self.processes).filter(|&reader| reader != me.process) {
            let mut hold = self.holds.read(me, reader)?; // [let go]
            if hold & REQUEST != 0 && self.index_in(hold) == index {
                hold = self.answer(me, self.holds.offset(reader)?, hold)?;
            }
            if hold == version {
                return Ok(true);
            }
        }
        Ok(false)
    }

    #[inline]
    fn index_in(&self, word: u64) -> usize {
        (word & ((1 << self.index_bits) - 1)) as usize
    }

    #[inline]
    fn buffer(&self, buffer: usize) -> Result<u64, Fault> {
        let at = || self.buffers_at + buffer as u64 * self.buffer_bytes;
        (buffer < self.buffers).then(at).ok_or(Fault::OutOfRange)
    }
}
