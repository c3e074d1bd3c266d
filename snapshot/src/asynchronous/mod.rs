//! The protocols that assume nothing about time.
//!
//! Each file follows its source's figure, with the source's names for shared variables. Processes
//! and components count from 0. `n` is the number of processes, `m` that of components, and a step
//! is one operation on a register.

mod afek;
mod double_collect;
mod imbs_raynal;
mod stamped;

pub(crate) use afek::Afek;
pub(crate) use imbs_raynal::ImbsRaynal;
pub(crate) use stamped::Stamped;

/// What every protocol's file needs.
mod prelude {
    pub(super) use shm_registers::registers::{Port, Space, Wide};
    pub(super) use shm_registers::{Host, Memory};

    pub(super) use crate::catalogue::{Algorithm, Facts, Protocol, Role, Steps};
    pub(super) use crate::record;
    pub(super) use crate::{Error, Result, Shape};
}
