//! Runs a protocol on real processes, kills and stops them at random, and checks the history.
//!
//! Children log their operations in the segment, so that a kill loses none. After a second, or when
//! a log is full, the *round* ends: all children exit, one more scans, and the round's history is
//! checked. The next round goes on with the same object, so a long run needs no more memory than a
//! short one.

mod child;
mod children;
mod driver;
mod error;
mod fabric;
mod log;
mod settings;
mod setup;
mod stalling;

pub use child::child;
pub use driver::{Report, run};
pub use error::Error;
pub use settings::Settings;
