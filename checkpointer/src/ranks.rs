//! The one owner of what is known of each rank: its incarnation, whether it has finished, and which
//! processes are attached as it. The segment and the checkpoints get their copies from here.

use std::sync::Arc;

use job_core::{JobSegment, Progress};

use crate::attachments::Attachments;
use crate::service::Service;
use crate::socket::Client;

pub struct Ranks {
    segment: Arc<JobSegment>,
    service: Service,
    /// Our own copy, since any worker can write over the segment's.
    progress: Vec<Progress>,
    /// Whether a process has been given the rank's present incarnation.
    is_incarnation_used: Vec<bool>,
    attachments: Attachments,
}

impl Ranks {
    /// `progress` is what the segment says. In a job that has run before, unfinished ranks move on
    /// to their next incarnations.
    pub(crate) fn new(
        segment: Arc<JobSegment>,
        service: Service,
        progress: Vec<Progress>,
        has_run_before: bool,
    ) -> Self {
        let is_incarnation_used = vec![false; progress.len()];
        let attachments = Attachments::default();
        let mut ranks = Self { segment, service, progress, is_incarnation_used, attachments };
        for rank in 0..ranks.count() {
            if has_run_before && !ranks.is_finished(rank) {
                ranks.raise_incarnation(rank);
            }
        }
        ranks
    }

    pub fn count(&self) -> usize {
        self.progress.len()
    }

    pub fn incarnation(&self, rank: usize) -> u64 {
        self.progress[rank].incarnation
    }

    pub fn is_finished(&self, rank: usize) -> bool {
        self.progress[rank].finished
    }

    /// Whether the rank has been started in this run.
    pub fn has_started(&self, rank: usize) -> bool {
        self.is_incarnation_used[rank]
    }

    /// From now on, no process of the rank's earlier starts can attach.
    pub(crate) fn end_incarnation(&mut self, rank: usize) {
        if self.is_incarnation_used[rank] {
            self.raise_incarnation(rank);
        }
        self.is_incarnation_used[rank] = false;
    }

    /// For ranks that have outlived a daemon, and go on as they are.
    pub(crate) fn take_up(&mut self) {
        self.is_incarnation_used.fill(true);
    }

    /// Call this for each start of a rank.
    pub fn begin_incarnation(&mut self, rank: usize) -> u64 {
        self.end_incarnation(rank);
        self.is_incarnation_used[rank] = true;
        self.set(rank, Progress { finished: false, ..self.progress[rank] });
        self.incarnation(rank)
    }

    /// The rank is not started again, even when the job resumes.
    pub fn mark_finished(&mut self, rank: usize) {
        self.set(rank, Progress { finished: true, ..self.progress[rank] });
    }

    /// A finished rank has been rolled back, and must run again.
    pub(crate) fn mark_unfinished(&mut self, rank: usize) {
        if !self.has_started(rank) {
            // It finished in an earlier run, and so kept its incarnation in this one.
            self.raise_incarnation(rank);
        }
        self.set(rank, Progress { finished: false, ..self.progress[rank] });
    }

    /// `None` if the segment is damaged.
    pub fn latest_commit(&self, rank: usize) -> Option<u64> {
        self.segment.latest_commit(rank).ok()
    }

    /// The other process on this host that can commit as the rank: 0 if its pid is hidden from us.
    pub fn local_writer(&self, rank: usize) -> Option<u32> {
        self.segment.writer(rank).filter(|&pid| pid != std::process::id())
    }

    pub fn has_local_writer(&self, rank: usize) -> bool {
        self.local_writer(rank).is_some()
    }

    pub fn is_attached(&self, rank: usize) -> bool {
        self.attachments.has(rank)
    }

    pub fn kill_attached(&mut self, rank: usize) {
        self.attachments.kill(rank);
    }

    /// A process of another incarnation is killed, by hanging up on it.
    pub(crate) fn attach(&mut self, rank: usize, incarnation: u64, client: Client) {
        if rank < self.count() && incarnation == self.incarnation(rank) {
            self.attachments.add(rank, client);
        }
    }

    fn raise_incarnation(&mut self, rank: usize) {
        let incarnation = self.incarnation(rank).wrapping_add(1);
        self.set(rank, Progress { incarnation, ..self.progress[rank] });
    }

    fn set(&mut self, rank: usize, progress: Progress) {
        self.progress[rank] = progress;
        self.segment.set_progress(rank, progress).expect("the rank is in the header");
        self.service.note_progress(rank, progress);
    }
}
