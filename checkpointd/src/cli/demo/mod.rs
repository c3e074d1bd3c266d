//! `checkpointd demo`.

mod audit;
mod bank;

pub use self::audit::{DemoOptions, run};
pub use self::bank::work;
