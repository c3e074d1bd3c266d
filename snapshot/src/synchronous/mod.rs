//! The protocols that assume a global clock, and at most one access by each process in each step.
//!
//! They are in the [catalogue](crate::Protocol) with the others. Whoever joins one as process `p`
//! on a segment must hold lease `p` of that segment, which is how the others learn of its death.
//!
//! `n` is the number of processes and `m` that of components. Steps are those of the clock, so
//! waiting counts.

mod bounded_stamps;
mod clocked;
mod history;
mod hybrid;
mod hybrid_process;
mod machine;
mod misprint;
mod neiger_singh;
mod one_register;
mod packed;
mod phased;
mod phased_process;
mod phases;
mod plan;
mod register_tree;
mod stamps;
mod stepper;
mod tree;
mod tree_process;

pub use crate::algorithm::Clock;
pub use bounded_stamps::BoundedStamps;
#[doc(hidden)]
pub use misprint::Misprint;
pub use stamps::Stamp;

pub(crate) use clocked::Clocked;
pub(crate) use history::History;
pub(crate) use hybrid::Hybrid;
pub(crate) use hybrid_process::HybridProcess;
pub(crate) use neiger_singh::NeigerSingh;
pub(crate) use one_register::OneRegister;
pub(crate) use packed::Packed;
pub(crate) use phased::Phased;
pub(crate) use phased_process::PhasedProcess;
pub(crate) use tree::Tree;
pub(crate) use tree_process::TreeProcess;

/// What every protocol's file needs.
mod prelude {
    pub(super) use super::clocked::{LOCK_STEP, Synchronous, bounds};
    pub(super) use super::misprint::Misprint;
    pub(super) use super::plan::{Array, Plan, Register, list_size, value_size};
    pub(super) use super::stepper::{Stepper, Value};
    pub(super) use crate::algorithm::{Facts, Params, Steps};
    pub(super) use crate::{Error, Result, Shape};
}
