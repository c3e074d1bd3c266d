//! What `ctl`, the bindings and the tests need beyond the public interface. It changes with them.

use std::sync::Arc;

use job_core::Identity;
pub use job_core::no_rank;
use job_core::source::Source;

pub use crate::attach::own_identity;
pub use crate::outside::open_archive;
use crate::{Cut, Job, Result, Worker};

/// Attaches as a rank that the environment does not name.
pub fn attach_as(identity: &Identity) -> Result<Worker> {
    Worker::attach(identity)
}

pub fn cut_of(source: Arc<dyn Source>) -> Cut {
    Cut::new(source)
}

/// The job's line as of one of its cuts, or the step of a checkpoint.
pub fn line_of(job: &Job, cut: &Cut) -> Result<Option<u64>> {
    job.line_of(cut)
}
