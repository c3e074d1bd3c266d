//! `stamped`, the default protocol: keyed state whose values are written once and read in place.
//!
//! - `order` is the snapshot proper, over one word a worker: its commit number. Start there.
//! - `table` lists a worker's versions, each with the commits during which it was the value.
//! - `writer` stages, publishes and recovers; `key`, `arena` and `heap` are its private records of
//!   which space nobody needs. They are rebuilt from the table after a kill, so no kill can
//!   leave them half changed.
//! - `cut` is the reader.
//! - `steps` keeps one step that all workers hold, for jobs in lock step.
//!
//! The caller sees to it that each worker has one [`Writer`], and each seat one [`Cut`], at a time.

mod arena;
mod cut;
mod heap;
mod key;
mod layout;
mod object;
mod order;
mod stale;
mod steps;
mod table;
mod writer;

pub use cut::{Cut, Location};
pub use layout::Layout;
pub use object::Object;
#[doc(hidden)]
pub use steps::line::{Approach, Steps};
pub use writer::Writer;
