//! One run of a job: from a segment that is ready for workers to its last checkpoint.

use std::path::PathBuf;
use std::sync::Arc;

use job_core::control::{Reply, Request, Saved};
use job_core::{Directory, ErrorKind, JobSegment, JobState, Reader, Result, Status, WorkerStatus};
use shm_registers::Lease;

use crate::mirror::Uploader;
use crate::ranks::Ranks;
use crate::saver::Save;
use crate::service::Service;
use crate::socket::Client;

/// Dropping it kills the attached processes, and leaves the segment as a killed daemon would.
pub struct Run {
    pub number: u64,
    pub ranks: Ranks,
    /// It began under a daemon that has died, and its ranks are still at work.
    pub(crate) is_taken_up: bool,
    pub(crate) directory: Arc<Directory>,
    pub(crate) segment: Arc<JobSegment>,
    pub(crate) service: Service,
    pub(crate) uploader: Option<Uploader>,
    /// Once it is finishing, the requests that came too late for the last checkpoint.
    pub(crate) late: Option<Vec<(Request, Client)>>,
    pub(crate) _claim: Lease,
}

impl Run {
    pub fn segment(&self) -> &Arc<JobSegment> {
        &self.segment
    }

    pub fn segment_path(&self) -> PathBuf {
        self.segment.segment().place().path()
    }

    /// Answers what concerns checkpoints and attached processes, and gives any other request back.
    pub fn answer(&mut self, request: Request, client: Client) -> Option<(Request, Client)> {
        let wants_checkpoint = matches!(
            request,
            Request::MakeDurable | Request::Checkpoint { .. } | Request::CheckpointOfStep { .. }
        );
        if let Some(late) = self.late.as_mut().filter(|_| wants_checkpoint) {
            late.push((request, client));
            return None;
        }
        match request {
            Request::Hold { rank, run, incarnation } => {
                if run == self.number && !self.is_finishing() {
                    self.ranks.attach(rank, incarnation, client);
                }
            }
            Request::MakeDurable => self.service.save(Save::IfChanged, Some(client)),
            Request::Checkpoint { label } => {
                self.service.save(label.map_or(Save::Always, Save::Labelled), Some(client));
            }
            Request::CheckpointOfStep { label, step } => {
                self.service.save(Save::LabelledStep(label, step), Some(client));
            }
            Request::RecheckStore => self.service.recheck_store(),
            Request::RecheckReplica => self.uploader.iter().for_each(Uploader::recheck),
            other => return Some((other, client)),
        }
        None
    }

    /// Ends every rank's incarnation, and takes the job back to where all ranks can start from.
    /// Whatever ran as them must be dead or dying.
    pub fn restart_all(&mut self) -> Result<()> {
        for rank in 0..self.ranks.count() {
            if !self.ranks.is_finished(rank) {
                self.ranks.end_incarnation(rank);
            }
            self.ranks.kill_attached(rank);
        }
        self.roll_back().map(drop)
    }

    /// Changes whenever a rank gets further than it has been. A step that is done again does not count.
    pub fn progress(&self, rank: usize) -> u64 {
        /// So that no step equals a commit's number.
        const FIRST_STEP: u64 = 1 << 62;
        match self.has_steps() {
            Ok(true) => {
                self.furthest_step(rank).unwrap_or_default().map_or(0, |it| FIRST_STEP + it)
            }
            _ => self.ranks.latest_commit(rank).unwrap_or(0),
        }
    }

    /// Asks for a checkpoint, and does not wait for it.
    pub fn save(&self, save: Save) {
        self.service.save(save, None);
    }

    /// Call this now and then, so that writers can reuse what killed readers held.
    pub fn free_dead_seats(&self) {
        let _ = Reader::free_dead_seats(&self.segment);
    }

    /// Whether a new worker would find the segment. Those that are attached need neither its name
    /// nor the record.
    pub fn is_reachable(&self) -> bool {
        let find = |record| JobSegment::find_recorded(&self.directory, record);
        match self.directory.record().and_then(|record| record.map_or(Ok(None), find)) {
            Ok(found) => found.is_some_and(|found| found.run().is_ok_and(|run| run == self.number)),
            // Being out of descriptors, say, tells nothing about the segment.
            Err(error) => error.kind() == ErrorKind::Io,
        }
    }

    /// Whether the last checkpoint is tried until it works, as it must be while our mapping is all
    /// that is left of the segment.
    pub fn retry_last_checkpoint(&self, retries: bool) {
        self.service.retry_last_checkpoint(retries);
    }

    /// Kills what is still attached, and takes the last checkpoint. [`Notice::Finished`] follows.
    ///
    /// [`Notice::Finished`]: crate::Notice::Finished
    pub fn finish(&mut self) {
        for rank in 0..self.ranks.count() {
            self.ranks.kill_attached(rank);
        }
        self.late.get_or_insert_default();
        self.service.finish();
    }

    pub fn is_finishing(&self) -> bool {
        self.late.is_some()
    }

    /// The requests that came too late, for a run that follows this one.
    pub fn take_late_requests(&mut self) -> Vec<(Request, Client)> {
        self.late.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Ends a finished run, and returns the reply for whoever waits for that. The segment stays if
    /// it holds commits that are not saved and still could be.
    pub fn close(mut self, last: &Result<Saved>) -> Reply {
        if last.is_ok() || self.is_segment_damaged() {
            let _ = self.segment.segment().place().remove();
        }
        let reply = match last {
            Ok(saved) => Reply::Saved(*saved),
            Err(cause) => Reply::Failed(format!("the last checkpoint failed: {cause}")),
        };
        for (request, client) in self.take_late_requests() {
            match request {
                Request::Checkpoint { label: Some(_) } | Request::CheckpointOfStep { .. } => {
                    client.refuse("the job has ended")
                }
                _ => client.reply(&reply),
            }
        }
        reply
    }

    pub fn is_segment_damaged(&self) -> bool {
        self.service.health().is_segment_damaged
    }

    /// All but what only a supervisor knows.
    pub fn status(&self) -> Status {
        let health = self.service.health();
        let step_warning = health.step_warning(&self.segment);
        let worker = |rank| WorkerStatus {
            rank,
            incarnation: self.ranks.incarnation(rank),
            commit: self.ranks.latest_commit(rank).unwrap_or(0),
            step: self.segment.newest_step(rank).unwrap_or_default(),
            ..WorkerStatus::default()
        };
        Status {
            state: JobState::Running,
            pid: Some(std::process::id()),
            run: self.number,
            protocol: self.segment.setup().sizing.protocol.clone(),
            segment: Some(self.segment_path().display().to_string()),
            segment_bytes: self.segment.resident_bytes(),
            checkpoint: health.newest,
            step: self.line().unwrap_or_default(),
            error: health.error.or(step_warning),
            replica: self.uploader.as_ref().map(Uploader::status),
            workers: (0..self.ranks.count()).map(worker).collect(),
            ..Status::default()
        }
    }
}
