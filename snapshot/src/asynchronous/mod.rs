//! The protocols that assume nothing about time.
//!
//! Each file follows its source's figure, with the source's names for shared variables. Processes
//! and components count from 0. `n` is the number of processes, `m` that of components, and a step
//! is one operation on a register. A `Wide` register is built with compare-and-swap, also where
//! the source assumes only reads and writes.

mod afek;
mod anderson;
mod attiya_rachman;
pub(crate) mod doba;
mod double_collect;
mod imbs_raynal;
mod israeli_fast_scan;
mod israeli_fast_update;
mod kirousis;
mod kirousis_regular;
mod lattice_inoue;
mod stamped;
mod view;

pub(crate) use afek::Afek;
pub(crate) use anderson::Anderson;
pub(crate) use attiya_rachman::AttiyaRachman;
pub(crate) use imbs_raynal::ImbsRaynal;
pub(crate) use israeli_fast_scan::IsraeliFastScan;
pub(crate) use israeli_fast_update::IsraeliFastUpdate;
pub(crate) use kirousis::Kirousis;
pub(crate) use kirousis_regular::KirousisRegular;
pub(crate) use lattice_inoue::LatticeInoue;
pub(crate) use stamped::Stamped;
pub(crate) use view::View;

/// What every protocol's file needs.
mod prelude {
    pub(super) use shm_registers::registers::{Cached, Port, Space, Wide, Words};
    pub(super) use shm_registers::{Memory, OsServices};

    pub(super) use crate::algorithm::{
        Algorithm, Facts, FromRegisters, Params, Progress, Role, Steps, Transformation,
    };
    pub(super) use crate::record;
    pub(super) use crate::{Error, Result, Shape};
}
