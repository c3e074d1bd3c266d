//! Reading a job from outside it.

use std::path::Path;
use std::sync::{Arc, Mutex};

use job_core::control::{self, Request};
use job_core::source::Stored;
use job_core::{Directory, JobSegment, JobState, Reader, Role};
use store::Archive;

use crate::access::Cuts;
use crate::remote::RemoteReader;
use crate::{Cut, Error, ErrorKind, Result, State};

/// Opens the job in a directory for reading, whether or not it is running.
///
/// # Errors
/// `NotFound` if there is no job, and `Io` if the directory cannot be opened.
pub fn open(directory: impl AsRef<Path>) -> Result<Job> {
    let directory = Directory::open(directory.as_ref())?;
    directory.expect_job()?;
    Ok(Job { kept: Kept::Directory(Arc::new(directory)), live: Mutex::default() })
}

/// A job of which there are only checkpoints, such as a replica. `url` is for messages.
pub fn open_archive(archive: Archive, url: String) -> Job {
    Job { kept: Kept::Archive(archive, url), live: Mutex::default() }
}

enum Kept {
    Directory(Arc<Directory>),
    Archive(Archive, String),
}

/// A job, seen from outside.
pub struct Job {
    kept: Kept,
    live: Mutex<Option<Cuts>>,
}

impl Job {
    /// The last commits, read straight from the segment with or without a daemon; the newest
    /// checkpoint if there is no segment.
    ///
    /// # Errors
    /// `NoSeat` if too many cuts are held at once, and those of [`Job::latest_checkpoint`].
    pub fn snapshot(&self) -> Result<Cut> {
        self.live_or_newest(Cuts::take)
    }

    /// As [`Job::snapshot`], but of the line: the newest step that all workers hold. Until there is
    /// one, each worker is as it was before its first step.
    ///
    /// # Errors
    /// The same as there, and `Invalid` on a joined host if the job has steps.
    pub fn snapshot_at_line(&self) -> Result<Cut> {
        self.live_or_newest(Cuts::take_at_line)
    }

    /// The line as of one of this job's cuts.
    pub(crate) fn line_of(&self, cut: &Cut) -> Result<Option<u64>> {
        if cut.checkpoint().is_none()
            && let Ok(live) = self.live.try_lock()
            && let Some(Cuts::Local(reader)) = &*live
        {
            // It may have moved on since the cut.
            let slowest = cut.workers().iter().map(State::step).min().flatten();
            return Ok(reader.line()?.min(slowest));
        }
        Ok(cut.step())
    }

    #[inline(always)]
    fn live_or_newest(&self, take: impl FnOnce(&mut Cuts) -> Result<Cut>) -> Result<Cut> {
        let Kept::Directory(directory) = &self.kept else { return self.latest_checkpoint() };
        // Never waiting, since in a forked child the lock's holder may not exist.
        let mut kept = self.live.try_lock().ok();
        let mut own = None;
        let live = kept.as_deref_mut().unwrap_or(&mut own);
        if !live.as_ref().is_some_and(Cuts::is_current) {
            *live = Self::find_cuts(directory)?;
        }
        if let Some(live) = live {
            return take(live);
        }
        // A daemon whose segment has lost its name still has the last commits.
        let status = control::status(directory)?;
        if status.is_some_and(|status| status.state != JobState::Starting) {
            match control::checkpoint(directory, &Request::MakeDurable) {
                Err(cause) if cause.kind() != ErrorKind::NoDaemon => return Err(cause),
                _ => {}
            }
        }
        self.latest_checkpoint()
    }

    /// A checkpoint, by its id.
    ///
    /// # Errors
    /// `NotFound` if there is none, `Damaged` or `Format` if its list of keys cannot be read, or `Io`.
    pub fn snapshot_at(&self, id: u64) -> Result<Cut> {
        match self.through_daemon() {
            Some(mut reader) => reader.cut(Some(id)),
            None => Ok(Cut::new(Arc::new(Stored(self.archive()?.checkpoint(id)?)))),
        }
    }

    /// The newest checkpoint.
    ///
    /// # Errors
    /// Those of [`Job::snapshot_at`]. It is `Damaged` if the job has lost all that it had.
    pub fn latest_checkpoint(&self) -> Result<Cut> {
        let mut newest = self.checkpoints()?.pop();
        while let Some(id) = newest {
            let cut = self.snapshot_at(id);
            // It is pruned only once a newer one exists.
            if cut.is_ok() || self.checkpoints()?.contains(&id) {
                return cut;
            }
            newest = self.checkpoints()?.pop();
        }
        if let Kept::Directory(directory) = &self.kept
            && !directory.is_stand_in()
        {
            directory.check_checkpoints_remain()?;
        }
        let path = match &self.kept {
            Kept::Directory(directory) => directory.path().display().to_string(),
            Kept::Archive(_, url) => url.clone(),
        };
        Err(Error::new(ErrorKind::NotFound, format!("the job in {path} has no checkpoint yet")))
    }

    /// The ids of the retained checkpoints, oldest first.
    ///
    /// # Errors
    /// `Io` if they cannot be listed.
    pub fn checkpoints(&self) -> Result<Vec<u64>> {
        self.through_daemon().map_or_else(|| Ok(self.archive()?.ids()?), |mut it| it.checkpoints())
    }

    /// On a joined host, the checkpoints are the daemon's to read.
    fn through_daemon(&self) -> Option<RemoteReader> {
        let Kept::Directory(directory) = &self.kept else { return None };
        directory.is_stand_in().then(|| RemoteReader::new(directory.clone(), None))
    }

    fn find_cuts(directory: &Arc<Directory>) -> Result<Option<Cuts>> {
        if directory.is_stand_in() {
            return Ok(Some(Cuts::Remote(RemoteReader::new(directory.clone(), None))));
        }
        let found = JobSegment::find(directory)?;
        found.iter().try_for_each(|segment| segment.protect_arenas(None))?;
        Ok(found.map(|segment| Cuts::Local(Reader::new(Arc::new(segment), Role::Tool))))
    }

    fn archive(&self) -> Result<Archive> {
        match &self.kept {
            Kept::Directory(directory) => directory.archive(),
            Kept::Archive(archive, _) => Ok(archive.clone()),
        }
    }
}
