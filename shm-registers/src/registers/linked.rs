//! Load-linked, store-conditional and validate on one word, from compare-and-swap.
//!
//! The bits that the value leaves free count the stores, so a value that changes and changes back
//! still breaks a link. A link could be fooled only if it were held across an exact multiple of
//! 2^(64 − value bits) stores, which is at least 2^32.

use std::sync::atomic::Ordering::SeqCst;

use super::port::Port;
use super::space::Space;
use super::words::Words;
use crate::fault::Fault;
use crate::memory::{Access, Memory};

/// LL/SC/VL registers for small values. They start at 0. For long values see [`Wide`](super::Wide).
#[derive(Clone, Copy, Debug)]
pub struct Linked {
    words: Words,
    mask: u64,
}

/// A register's value, and the right to replace it while nobody else has.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// What the register held.
    pub value: u64,
    word: u64,
}

impl Linked {
    /// Values of more than 32 bits overflow the space.
    pub fn new(space: &mut Space, count: usize, value_bits: u32) -> Self {
        if value_bits > 32 {
            space.overflow();
        }
        Self { words: Words::new(space, count), mask: (1 << value_bits.min(32)) - 1 }
    }

    /// Reads a register, and takes a link to it.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn load_linked(&self, me: &Port<impl Memory>, index: usize) -> Result<Link, Fault> {
        let word = self.words.read(me, index)?;
        Ok(Link { value: word & self.mask, word })
    }

    /// Whether nothing has been stored since the link was taken.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn validate(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        link: Link,
    ) -> Result<bool, Fault> {
        Ok(self.words.read(me, index)? == link.word)
    }

    /// Stores if the link is still valid, and says whether it was.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn store_conditional(
        &self,
        me: &Port<impl Memory>,
        index: usize,
        link: Link,
        value: u64,
    ) -> Result<bool, Fault> {
        let at = self.words.offset(index)?;
        let new = self.successor(link.word, value);
        Ok(me.memory.compare_and_swap(at, link.word, new)? == link.word)
    }

    /// Stores, and breaks every link. Only for a register that one process alone changes.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if there is no such register, or a [`Fault`] of the memory.
    pub fn write(&self, me: &Port<impl Memory>, index: usize, value: u64) -> Result<(), Fault> {
        let memory = &me.memory;
        let at = self.words.offset(index)?;
        memory.as_one_step(Access::Write, at, || {
            memory.store(at, self.successor(memory.load(at, SeqCst)?, value), SeqCst)
        })
    }

    fn successor(&self, word: u64, value: u64) -> u64 {
        (word | self.mask).wrapping_add(1) | value & self.mask
    }
}
