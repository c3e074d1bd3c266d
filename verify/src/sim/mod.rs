//! A deterministic simulator. Each process is a coroutine that stops before every access to memory,
//! so the caller decides who takes the next step, who is frozen and who dies.
//!
//! Memory is sequentially consistent. A copy of more than one byte takes two steps, so it can be
//! torn or left half done.

mod memory;
mod random;
mod scheduler;

pub use memory::SimMemory;
pub use random::RandomSchedule;
pub use scheduler::{Pid, Sim};
