//! The protocols that assume a global clock, and at most one access by each process in each step.
//!
//! They are in the [catalogue](crate::Protocol) with the others. Whoever joins one as process `p`
//! on a segment must hold lease `p` of that segment, which is how the others learn of its death.
//!
//! `n` is the number of processes and `m` that of components. Steps are those of the clock, so
//! waiting counts.

mod bounded_stamps;
mod heap;
mod history;
mod hybrid;
mod hybrid_process;
mod machine;
mod neiger_singh;
mod one_register;
mod packed;
mod phased;
mod phased_process;
mod phases;
mod plan;
mod protocol;
mod stamps;
mod stepper;
mod tree;
mod tree_process;

pub use bounded_stamps::BoundedStamps;
pub use machine::Clock;
pub use stamps::Stamp;

/// The catalogue's entries.
pub(crate) mod entries {
    use super::protocol::Clocked;
    use super::*;

    pub(crate) type NeigerSingh = Clocked<neiger_singh::NeigerSingh<false>>;
    pub(crate) type NeigerSinghHalved = Clocked<neiger_singh::NeigerSingh<true>>;
    pub(crate) type History = Clocked<history::History>;
    pub(crate) type OneRegister = Clocked<one_register::OneRegister>;
    pub(crate) type Phased = Clocked<phased::Phased>;
    pub(crate) type Packed = Clocked<packed::Packed>;
    pub(crate) type PhasedProcess = Clocked<phased_process::PhasedProcess>;
    pub(crate) type Tree = Clocked<tree::Tree>;
    pub(crate) type TreeProcess = Clocked<tree_process::TreeProcess>;
    pub(crate) type Hybrid = Clocked<hybrid::Hybrid>;
    pub(crate) type HybridProcess = Clocked<hybrid_process::HybridProcess>;
}

/// What every protocol's file needs.
mod prelude {
    pub(super) use super::plan::{Array, Plan, Register, list_size, value_size};
    pub(super) use super::protocol::{LOCK_STEP, Synchronous, bounds};
    pub(super) use super::stepper::{Stepper, Value};
    pub(super) use crate::catalogue::{Facts, Steps};
    pub(super) use crate::{Error, Protocol, Result, Shape};
}
