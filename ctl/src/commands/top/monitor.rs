//! What `top` knows of the job. It takes a cut only to copy from it, and never keeps one.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use job::{Job, State};
use job_core::{CheckpointStatus, Directory, JobState, WorkerStatus};
use serde::Serialize;

use crate::commands::status;
use crate::context::Context;
use crate::select::Owners;
use crate::show::{self, value::Detail};

/// More rates than the widest terminal has room for.
const TREND: usize = 256;
/// Larger arrays would take too long to summarise in every frame.
const BRIEF: Detail = Detail::UpTo(4 << 20);

/// One line of `top --json`.
#[derive(Default, Serialize)]
pub struct Sample {
    time: String,
    pub state: JobState,
    run: u64,
    pub protocol: String,
    pub step: Option<u64>,
    pub error: Option<String>,
    pub segment_bytes: Option<u64>,
    pub checkpoint: Option<CheckpointStatus>,
    pub commits_per_second: Option<f64>,
    pub workers: Vec<WorkerSample>,
}

#[derive(Serialize)]
pub struct WorkerSample {
    #[serde(flatten)]
    pub status: WorkerStatus,
    pub commits_per_second: Option<f64>,
    pub state_bytes: Option<u64>,
    /// Recent rates, the newest first.
    #[serde(skip)]
    pub trend: VecDeque<f64>,
}

pub struct ValuesPage {
    pub checkpoint: Option<u64>,
    /// The rank, key, type, size and value.
    pub rows: Vec<[String; 5]>,
    /// How many rows were skipped, and how many there are from the first rank on.
    pub skipped: usize,
    pub total: usize,
}

pub struct Monitor {
    directory: Directory,
    job: Job,
    pub sample: Sample,
    sampled: Instant,
}

impl Monitor {
    pub fn new(context: &Context) -> Result<Self> {
        let directory = context.directory()?;
        let job = job::open(&context.dir)?;
        let mut monitor =
            Self { directory, job, sample: Sample::default(), sampled: Instant::now() };
        monitor.refresh()?;
        Ok(monitor)
    }

    pub fn path(&self) -> PathBuf {
        self.directory.path()
    }

    pub fn refresh(&mut self) -> Result<()> {
        let status = status::read(&self.directory)?;
        let now = Instant::now();
        let seconds = (now - self.sampled).as_secs_f64();
        self.sampled = now;
        // Another run may have begun at any commit number.
        let same_run = self.sample.run == status.run;
        let mut earlier = std::mem::take(&mut self.sample.workers).into_iter().filter(|_| same_run);
        let cut = self.job.snapshot().ok();
        let worker = |status: WorkerStatus| {
            let (before, mut trend) = match earlier.next() {
                Some(earlier) => (Some(earlier.status.commit), earlier.trend),
                None => (None, VecDeque::new()),
            };
            let rate = before.map(|before| status.commit.saturating_sub(before) as f64 / seconds);
            if let Some(rate) = rate {
                trend.push_front(rate);
            }
            trend.truncate(TREND);
            let state_bytes = cut.as_ref().and_then(|cut| size_of(cut.workers().get(status.rank)?));
            WorkerSample { status, commits_per_second: rate, state_bytes, trend }
        };
        let workers: Vec<_> = status.workers.into_iter().map(worker).collect();
        self.sample = Sample {
            time: show::now(),
            state: status.state,
            run: status.run,
            protocol: status.protocol,
            step: status.step,
            error: status.error,
            segment_bytes: status.segment_bytes,
            checkpoint: status.checkpoint,
            commits_per_second: workers.iter().map(|worker| worker.commits_per_second).sum(),
            workers,
        };
        Ok(())
    }

    /// A page of values, of `first_rank` and of all who follow it.
    pub fn values(&self, first_rank: usize, skip: usize, page: usize) -> Result<ValuesPage> {
        let cut = self.job.snapshot()?;
        let mut items = Vec::new();
        for (owner, state) in Owners::default().states(&cut)?.into_iter().skip(first_rank) {
            items.extend(state.items()?.map(|item| (owner, item)));
        }
        let skipped = skip.min(items.len().saturating_sub(page));
        let mut rows = Vec::new();
        for &(owner, item) in items.iter().skip(skipped).take(page) {
            let [value_type, size, value] = show::value::cells(item, BRIEF)?;
            rows.push([owner.to_string(), item.key().into(), value_type, size, value]);
        }
        Ok(ValuesPage { checkpoint: cut.checkpoint(), rows, skipped, total: items.len() })
    }
}

fn size_of(state: &State) -> Option<u64> {
    Some(state.items().ok()?.map(|item| item.size()).fold(0, u64::saturating_add))
}
