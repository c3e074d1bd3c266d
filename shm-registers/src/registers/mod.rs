//! The registers that the papers assume, built from words.
//!
//! Each type here is an array of registers, and holds only their offsets: all state is in memory,
//! which starts out zeroed. So every process lays the same arrays out in a [`Space`], in the same
//! order, and a killed process's successor has nothing to recover. Every operation is wait-free.

mod linked;
mod port;
mod regular;
mod space;
mod wide;
mod words;

pub use linked::{Link, Linked};
pub use port::Port;
pub use regular::Regular;
pub use space::{Space, bits_for};
pub use wide::{Cached, Version, Wide};
pub use words::Words;

pub use crate::memory::Access;
