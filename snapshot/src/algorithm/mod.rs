//! What every algorithm implements and is given. Nothing here knows any one of them.

mod clock;
mod facts;
mod handle;
mod traits;

pub use clock::Clock;
pub use facts::{Facts, Model, Progress, Role, Steps};
pub(crate) use handle::Handle;
pub(crate) use traits::{Algorithm, FromRegisters, Params, Transformation};
