//! Step clocks: the global time that synchronous protocols assume, and that Linux does not give.
//!
//! Time is a sequence of steps. Whatever a process does in one step is over, or the process is
//! dead, before anyone begins a later step. Within a step, accesses happen in any order.

mod barrier;
mod lock_step;
mod semi_sync;
mod site;
mod table;

pub use barrier::Barrier;
pub use lock_step::LockStep;
pub use semi_sync::{Referee, SemiSync};
pub use site::ClockSite;

pub use crate::step_clock::StepClock;
