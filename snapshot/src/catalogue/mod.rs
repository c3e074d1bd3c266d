//! Every protocol, by name.

mod entries;
mod protocol;
mod standalone;

pub use crate::algorithm::{Facts, Model, Progress, Role, Steps};
pub use protocol::Protocol;
