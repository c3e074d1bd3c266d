//! From a live cut to a checkpoint.

use std::path::PathBuf;
use std::sync::Arc;

use job_core::source::Source;
use job_core::{Directory, Error, ErrorKind, JobSegment, Progress, Reader, Record, Result, Role};
use store::{Draft, DraftValue, JobInfo, Options, Store, Summary, WorkerInfo};

/// When a checkpoint is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Save {
    /// Unless the newest one has every commit already.
    IfChanged,
    Always,
    /// Always, and with this label.
    Labelled(String),
    /// The same, but only if the line is this step.
    LabelledStep(String, u64),
}

/// Writes the checkpoints of one run. The caller holds the directory's lock.
pub struct Saver {
    directory: Arc<Directory>,
    options: Options,
    store: Store,
    store_path: PathBuf,
    segment: Arc<JobSegment>,
    reader: Reader,
    job: JobInfo,
    /// This run's, in the record.
    token: u64,
    /// The newest checkpoint, if it is known to be whole and of this segment's history.
    newest: Option<Summary>,
    /// The step of the last cut, which after a success is that of `newest`.
    step: Option<u64>,
    /// Structures that were overwritten once are not believed again, however they look.
    damage: Option<Error>,
}

impl Saver {
    pub fn new(
        directory: Arc<Directory>,
        (store, options): (Store, Options),
        segment: Arc<JobSegment>,
        record: &Record,
        newest: Option<Summary>,
    ) -> Result<Self> {
        let job = JobInfo {
            id: segment.setup().job,
            run: record.run,
            protocol: segment.setup().sizing.protocol.clone(),
            commands: record.commands.clone(),
            complete: false,
        };
        Ok(Self {
            store_path: directory.store_path()?,
            directory,
            options,
            store,
            reader: Reader::new(segment.clone(), Role::Daemon),
            segment,
            job,
            token: record.token,
            newest,
            step: None,
            damage: None,
        })
    }

    /// The highest run that has a checkpoint in the directory, or 0. If it is above the record's,
    /// checkpoints were brought in from elsewhere, and the record's segment is behind them.
    pub fn stored_run(directory: &Directory) -> Result<u64> {
        let archive = directory.archive()?;
        let legible = archive.ids()?.into_iter().filter_map(|id| archive.summary(id).ok());
        Ok(legible.map(|summary| summary.job.run).max().unwrap_or(0))
    }

    /// Saves what a dead daemon's segment holds, and prunes nothing.
    pub fn rescue(
        directory: Arc<Directory>,
        segment: Arc<JobSegment>,
        record: &Record,
    ) -> Result<Summary> {
        let progress = segment.all_progress()?;
        let options = Options { keep: usize::MAX, compress: false };
        let store = directory.open_store(options, record.token)?;
        let mut saver = Self::new(directory, (store, options), segment, record, None)?;
        saver.save(&progress, Save::IfChanged).cloned()
    }

    /// Looks for damage in a segment's structures.
    pub fn inspect(segment: &Arc<JobSegment>) -> Result<()> {
        let check = |cut: Arc<dyn Source>| {
            (0..cut.workers()).try_for_each(|rank| cut.entries(rank).map(drop))
        };
        let mut reader = Reader::new(segment.clone(), Role::Daemon);
        check(reader.cut()?)?;
        segment.steps()?.map_or(Ok(()), |_| check(reader.cut_at_line()?))
    }

    pub fn newest(&self) -> Option<&Summary> {
        self.newest.as_ref()
    }

    pub fn step(&self) -> Option<u64> {
        self.step
    }

    pub fn segment(&self) -> &JobSegment {
        &self.segment
    }

    pub fn has_commits(&self) -> bool {
        self.segment.has_commits()
    }

    /// Whether the segment is.
    pub fn is_damaged(&self) -> bool {
        self.damage.is_some()
    }

    /// Returns a durable checkpoint that has every commit made before the call or, in a job with
    /// steps, the line. `progress` must be from before the call too, so that a finished worker's last
    /// commit is in it.
    pub fn save(&mut self, progress: &[Progress], save: Save) -> Result<&Summary> {
        if let Some(damage) = &self.damage {
            return Err(damage.clone());
        }
        self.check_not_taken_over()?;
        let mut outcome = self.save_once(progress, save.clone());
        // A pack went away under the write. The store knows that now, and stores its chunks anew.
        if !self.is_damaged() && outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::Damaged) {
            outcome = self.save_once(progress, save);
        }
        // A successor that has begun meanwhile may not have seen this checkpoint.
        self.check_not_taken_over()?;
        outcome?;
        Ok(self.newest.as_ref().expect("it was just saved"))
    }

    /// Fails with [`ErrorKind::NotOwner`] once another daemon has replaced this run's record.
    pub fn check_not_taken_over(&self) -> Result<()> {
        self.directory.check_not_taken_over(self.token)
    }

    fn save_once(&mut self, progress: &[Progress], save: Save) -> Result<()> {
        self.follow_directory()?;
        let (cut, workers) = self.take_cut(progress).map_err(|error| self.note_damage(error))?;
        let before = self.newest.as_ref().map_or(&[][..], |newest| &newest.workers);
        let went_back = before.iter().zip(&workers).any(|(before, now)| now.commit < before.commit);
        // A rank of a complete job that is run again leaves its commits on top of the line behind.
        let was_past_line = self.step.is_some() && before.iter().all(|before| before.finished);
        if went_back && !was_past_line {
            let error = snapshot::Error::Damaged("a worker's commit number went back");
            return Err(self.note_damage(error.into()));
        }
        let state = |worker: &WorkerInfo| (worker.commit, worker.finished);
        let unchanged = before.iter().map(state).eq(workers.iter().map(state));
        let label = match save {
            Save::IfChanged if unchanged && self.newest_is_whole() => return Ok(()),
            Save::IfChanged | Save::Always => None,
            Save::Labelled(label) => Some(label),
            Save::LabelledStep(label, step) if self.step == Some(step) => Some(label),
            Save::LabelledStep(_, step) => {
                let message = format!("the rank went on from step {step} before that was saved");
                return Err(Error::new(ErrorKind::Invalid, message));
            }
        };

        let source = &*cut;
        let entries =
            (0..workers.len()).map(|rank| source.entries(rank)).collect::<Result<Vec<_>>>();
        let entries = entries.map_err(|error| self.note_damage(error))?;
        let job =
            JobInfo { complete: workers.iter().all(|worker| worker.finished), ..self.job.clone() };
        let mut draft = Draft { job, label, workers: Vec::new() };
        for (worker, entries) in workers.into_iter().zip(&entries) {
            let values = entries.iter().map(|entry| {
                let name = &entry.name[..];
                let detail = &entry.detail[..];
                Ok(DraftValue {
                    name,
                    kind: entry.kind,
                    detail,
                    version: entry.commit,
                    bytes: source.bytes(entry)?,
                })
            });
            draft.workers.push((worker, values.collect::<Result<_>>()?));
        }
        let check_seat = || source.in_place().map_or(Ok(()), |live| live.check_seat());
        // This tells what a kill leaves of the first checkpoint from what a bad copy leaves of it.
        if self.directory.noted_newest().is_none() {
            self.directory.note_newest(0)?;
        }
        match self.store.write_if(&draft, || check_seat().is_ok()) {
            Ok(summary) => self.directory.note_newest(self.newest.insert(summary).id),
            Err(cause) => {
                Err(check_seat().map_or_else(|damage| self.note_damage(damage), |()| cause.into()))
            }
        }
    }

    /// Takes the cut to save, and notes its step.
    fn take_cut(&mut self, progress: &[Progress]) -> Result<(Arc<dyn Source>, Vec<WorkerInfo>)> {
        let describe = |cut: &dyn Source| -> Vec<_> {
            let worker = |(rank, &Progress { incarnation, finished })| WorkerInfo {
                commit: cut.commit(rank),
                incarnation,
                finished,
            };
            progress.iter().enumerate().map(worker).collect()
        };
        // Ranks that have all finished on one step keep what they committed after it.
        if progress.iter().all(|rank| rank.finished) {
            let cut = self.reader.cut()?;
            self.step = cut.common_step()?;
            if self.step.is_some() {
                let workers = describe(&*cut);
                return Ok((cut, workers));
            }
        }
        let cut = self.reader.cut_at_line()?;
        self.step = cut.common_step()?;
        let mut workers = describe(&*cut);
        if let Some(steps) = self.segment.steps()? {
            for (rank, worker) in workers.iter_mut().enumerate().filter(|(_, it)| it.finished) {
                // In this order, since a rollback clears "finished" before it moves the rank.
                worker.finished = steps.rests_on(rank, self.step)?
                    && self.segment.progress(rank)? == progress[rank];
            }
        }
        Ok((cut, workers))
    }

    pub fn prune(&mut self, spared: Option<u64>) -> Result<()> {
        self.follow_directory()?;
        self.store.spare(spared);
        Ok(self.store.prune()?)
    }

    /// Makes the next checkpoint check stored data before it builds on any.
    pub fn recheck_store(&mut self) {
        self.store.mark_unverified();
        self.newest = None;
    }

    fn newest_is_whole(&mut self) -> bool {
        self.newest.as_ref().is_some_and(|newest| self.store.is_whole(newest.id).unwrap_or(false))
    }

    fn note_damage(&mut self, error: Error) -> Error {
        if error.kind() == ErrorKind::Damaged {
            self.damage = Some(error.clone());
        }
        error
    }

    /// The store works by path, and ours must never write to whatever now has the old one.
    fn follow_directory(&mut self) -> Result<()> {
        let path = self.directory.store_path()?;
        if path != self.store_path {
            self.store = self.directory.open_store(self.options, self.token)?;
            self.store_path = path;
        }
        Ok(())
    }
}
