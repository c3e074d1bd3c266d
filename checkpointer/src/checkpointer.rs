//! The holder of a job's directory, from one run to the next.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use job_core::{CheckpointStatus, Directory, Sizing};
use shm_registers::Lease;

use crate::config::{Config, Origin};
use crate::mirror::{LastUpload, Uploader};
use crate::ranks::Ranks;
use crate::recover::{self, Cancellation, Recovered, Request};
use crate::run::Run;
use crate::saver::Save;
use crate::service::{Duties, Notice, Service};

pub struct Checkpointer {
    directory: Arc<Directory>,
    config: Config,
    uploader: Option<Uploader>,
    _lock: Lease,
}

impl Checkpointer {
    /// Makes the directory if need be, and takes its lock.
    pub fn open(path: &Path, config: Config) -> Result<Self> {
        let directory = Arc::new(Directory::create(path)?);
        let _lock = directory.lock()?;
        let uploader = Uploader::start(&directory, &config);
        Ok(Self { directory, config, uploader, _lock })
    }

    pub fn directory(&self) -> &Arc<Directory> {
        &self.directory
    }

    /// For a caller who learns the number of workers only from the first of them.
    pub fn set_sizing(&mut self, sizing: Sizing) {
        self.config.sizing = sizing;
    }

    /// The number of workers of a job whose newest checkpoint says that it is complete.
    pub fn size_if_complete(&self) -> Result<Option<usize>> {
        let newest = self.directory.archive()?.newest_summary()?;
        Ok(newest.filter(|newest| newest.job.complete).map(|newest| newest.workers.len()))
    }

    /// Starts the job or resumes it. `None` if it is complete. `notify` is called from another thread.
    pub fn resume(
        &self,
        origin: Origin,
        notify: impl Fn(Notice) + Send + 'static,
    ) -> Result<Option<Run>> {
        self.begin_run(Request { origin, consults_replica: true }, Box::new(notify))
    }

    /// Goes on from the last checkpoint of a run that this checkpointer has just closed.
    pub fn resume_again(&self, notify: impl Fn(Notice) + Send + 'static) -> Result<Option<Run>> {
        // The uploader has the replica by now, and the directory is not behind it.
        let request = Request { origin: Origin::Latest, consults_replica: false };
        self.begin_run(request, Box::new(notify))
    }

    /// For another thread, to end the process in the midst of a resume.
    pub fn cancellation(&self) -> Cancellation {
        Cancellation::new(self.directory.clone(), self.config.segment_dir.clone())
    }

    /// With a replica, call this after the last run, and see it through before dropping `self`.
    pub fn last_upload(&self) -> Option<LastUpload> {
        let wait = self.config.replica.as_ref()?.wait;
        Some(LastUpload::begin(self.uploader.clone()?, wait))
    }

    fn begin_run(
        &self,
        request: Request,
        notify: Box<dyn Fn(Notice) + Send>,
    ) -> Result<Option<Run>> {
        let recovered = recover::recover(&self.directory, &self.config, request)?;
        if let Some(uploader) = &self.uploader {
            uploader.begin_run(recovered.as_ref().map_or(0, |recovered| recovered.run));
        }
        let Some(recovered) = recovered else { return Ok(None) };
        let Recovered {
            run,
            segment,
            claim,
            saver,
            progress,
            has_run_before,
            is_unsaved,
            is_taken_up,
        } = recovered;
        let archive = self.directory.archive()?;
        let newest = archive.newest_summary()?;
        let newest = newest.map(|newest| CheckpointStatus::with_step(&newest, &archive));
        let duties = Duties {
            saver,
            progress: progress.clone(),
            interval: self.config.interval,
            uploader: self.uploader.clone(),
            notify,
        };
        let service = Service::start(duties, newest);
        let starts_again = has_run_before && !is_taken_up;
        let ranks = Ranks::new(segment.clone(), service.clone(), progress, starts_again);
        let mut run = Run {
            number: run,
            ranks,
            is_taken_up,
            directory: self.directory.clone(),
            segment,
            service,
            uploader: self.uploader.clone(),
            late: None,
            _claim: claim,
        };
        if is_taken_up {
            run.ranks.take_up();
        } else {
            run.roll_back()?;
        }
        if is_unsaved {
            run.save(Save::Always);
        }
        Ok(Some(run))
    }
}
