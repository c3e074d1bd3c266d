//! What survives of a job on this host.

use std::sync::Arc;

use anyhow::Result;
use job_core::{Directory, ErrorKind, Record};
use store::Summary;
use tracing::error;

use crate::config::Config;
use crate::saver::Saver;
use crate::survivors::Survivors;

pub(super) struct Inventory {
    /// `None` if it is missing or damaged.
    pub record: Option<Record>,
    /// Whether the directory has any file of a job.
    pub has_job: bool,
    pub segments: Survivors,
    /// Of the directory's checkpoints, damaged ones included.
    pub ids: Vec<u64>,
    /// The newest checkpoint whose summary can be read.
    pub newest: Option<Summary>,
    /// The highest number that a run is known to have had.
    pub last_run: u64,
}

impl Inventory {
    /// Changes nothing, and refuses anything of a newer format.
    pub fn list(directory: &Arc<Directory>, config: &Config) -> Result<Self> {
        let record = match directory.record() {
            Err(cause) if cause.kind() == ErrorKind::Damaged => {
                error!("{cause}; going by the segment and the checkpoints");
                None
            }
            outcome => outcome?,
        };
        let segments = Survivors::list(directory, record.as_ref(), config.segment_dir.as_deref())?;
        store::check_formats(&directory.store_path()?).map_err(job_core::Error::from)?;

        let mut last_run = Saver::stored_run(directory)?;
        last_run = last_run.max(record.as_ref().map_or(0, |record| record.run));
        for survivor in segments.latest.iter().chain(&segments.superseded) {
            last_run = last_run.max(survivor.run);
        }
        let archive = directory.archive()?;
        Ok(Self {
            record,
            has_job: directory.has_job(),
            segments,
            ids: archive.ids()?,
            newest: archive.newest_summary()?,
            last_run,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty() && self.segments.latest.is_none()
    }

    /// `None` if nothing that is legible names it.
    pub fn job(&self) -> Option<u128> {
        let in_segment = self.segments.latest.as_ref().map(|latest| latest.segment.setup().job);
        self.newest.as_ref().map(|newest| newest.job.id).or(in_segment)
    }

    pub fn may_have_state_after(&self, id: u64) -> bool {
        self.segments.latest.is_some() || self.ids.last() > Some(&id)
    }
}
