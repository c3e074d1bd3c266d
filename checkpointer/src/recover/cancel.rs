//! Ending the process in the midst of a resume, which is as safe as a kill, but tidier.

use std::path::PathBuf;
use std::sync::Arc;

use job_core::{Directory, JobSegment};
use shm_registers::Place;

pub struct Cancellation {
    directory: Arc<Directory>,
    segment_dir: Option<PathBuf>,
}

impl Cancellation {
    pub(crate) fn new(directory: Arc<Directory>, segment_dir: Option<PathBuf>) -> Self {
        Self { directory, segment_dir }
    }

    /// Whether there is a segment whose commits a stop ought to save.
    pub fn has_segment(&self) -> bool {
        self.recorded_segment().is_some_and(|path| path.exists())
    }

    /// Removes the segment that is being filled.
    pub fn tidy_up(&self) {
        let recorded = self.recorded_segment();
        for place in Place::list(self.segment_dir.as_deref(), &self.directory.segment_prefix()) {
            let is_unfinished = JobSegment::open(&place).is_ok_and(|it| matches!(it.run(), Ok(0)));
            if is_unfinished && Some(place.path()) != recorded {
                let _ = place.remove();
            }
        }
    }

    fn recorded_segment(&self) -> Option<PathBuf> {
        Some(self.directory.record().ok()??.place().path())
    }
}
