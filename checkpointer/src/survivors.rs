//! The segments that dead daemons have left of a directory, and what each is still good for.
//!
//! A start and `ctl clean` both go by this, so that neither removes commits which it could save.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use job_core::{Directory, Error, ErrorKind, JobSegment, Record, Result, SEGMENT_PREFIX};
use shm_registers::{Lease, Place};
use store::Summary;

use crate::saver::Saver;

/// A sound segment that no daemon runs, and that this process has claimed.
pub struct Survivor {
    pub segment: Arc<JobSegment>,
    pub claim: Lease,
    pub run: u64,
    /// What its workers were started as. Empty if nothing says so.
    pub commands: Vec<Vec<String>>,
    /// Whether workers can go on in it. Otherwise its commits have to move to a new one.
    pub is_reusable: bool,
    /// A rank that has outlived its daemon and still commits there, and its pid.
    pub living_rank: Option<(usize, u32)>,
    /// The directory that it was made for may be another one after all, and still want it.
    pub is_wanted_elsewhere: bool,
}

/// A segment that holds nothing to save.
pub struct Unusable {
    pub place: Place,
    /// Why not, if it may have held commits.
    pub reason: Option<String>,
}

#[derive(Default)]
pub struct Survivors {
    /// It holds the job's last commits.
    pub latest: Option<Survivor>,
    /// The damage that the segment with the job's last commits has.
    pub damage: Option<Error>,
    /// The directory has gone on without these, or its files were replaced by a copy's.
    pub superseded: Vec<Survivor>,
    pub unusable: Vec<Unusable>,
    /// This directory is a copy, and the original's dead daemon has left this.
    pub of_original: Option<JobSegment>,
}

impl Survivors {
    /// Changes nothing. The caller holds the directory's lock. `record` is `None` if it is damaged
    /// or missing, and `segment_dir` is one more place to look.
    pub fn list(
        directory: &Directory,
        record: Option<&Record>,
        segment_dir: Option<&Path>,
    ) -> Result<Self> {
        let search = Search {
            directory,
            record,
            newest: directory.archive()?.newest_summary()?,
            stored_run: Saver::stored_run(directory)?,
        };
        let recorded_dir = record.and_then(|record| record.segment_dir.as_deref());
        let mut folders = vec![None, segment_dir, recorded_dir];
        folders.sort();
        folders.dedup();
        let prefix = directory.segment_prefix();
        let mut places: Vec<_> =
            folders.into_iter().flat_map(|folder| Place::list(folder, &prefix)).collect();
        // A --segment-dir may be another name for a folder that was listed already.
        places.sort_by_key(name_of);
        places.dedup_by_key(|place| name_of(place));

        let mut found = Self::default();
        for place in places {
            search.examine_own(place, &mut found)?;
        }
        if let Some(record) = record.filter(|record| !record.segment_name.starts_with(&prefix)) {
            search.examine_foreign(record, &mut found)?;
        }
        Ok(found)
    }
}

impl Survivor {
    pub fn place(&self) -> &Place {
        self.segment.segment().place()
    }

    /// Saves the commits as the directory's newest checkpoint, and removes the segment. `token` is
    /// the record's. Returns the checkpoint's id.
    pub fn save_and_remove(self, directory: &Arc<Directory>, token: u64) -> Result<u64> {
        self.check_no_rank_lives()?;
        let saved = Saver::rescue(directory.clone(), self.segment.clone(), &self.record(token))?;
        if !self.is_wanted_elsewhere {
            self.place().remove().map_err(Error::io("remove", &self.place().path()))?;
        }
        Ok(saved.id)
    }

    /// Saves the commits, if there are any, in a new `checkpointd.old-N`, and removes the segment.
    pub fn set_aside(self, directory: &Directory) -> Result<Option<PathBuf>> {
        if !self.segment.has_commits() {
            self.place().remove().map_err(Error::io("remove", &self.place().path()))?;
            return Ok(None);
        }
        let aside = Arc::new(directory.create_aside()?);
        self.save_and_remove(&aside, 0)?;
        Ok(Some(aside.path()))
    }

    pub fn check_no_rank_lives(&self) -> Result<()> {
        let Some((rank, pid)) = self.living_rank else { return Ok(()) };
        let message = format!(
            "the job in {} is running, with rank {rank} as pid {pid}, and its daemon is being \
             replaced: end it with `ctl stop`, or choose another --dir",
            self.segment.setup().directory().display()
        );
        Err(Error::new(ErrorKind::NotOwner, message))
    }

    fn record(&self, token: u64) -> Record {
        Record {
            run: self.run,
            token,
            segment_name: name_of(self.place()),
            segment_dir: None,
            commands: self.commands.clone(),
            ranks_outlive_daemon: false,
        }
    }
}

/// This user's segments, with commits and without a daemon, that were made for another directory
/// at this one's path.
pub fn of_predecessors(directory: &Directory, segment_dir: Option<&Path>) -> Vec<JobSegment> {
    let path = directory.path();
    let is_predecessors = |segment: &JobSegment| {
        segment.setup().directory() == path
            && !segment.setup().belongs_to(directory)
            && segment.setup().is_of_this_boot()
            && segment.is_this_users()
            && segment.daemon().is_none()
            && segment.has_commits()
    };
    let suffix = directory.segment_suffix();
    let mut places = Place::list(segment_dir, SEGMENT_PREFIX);
    places.retain(|place| name_of(place).ends_with(&suffix));
    places.iter().filter_map(|place| JobSegment::open(place).ok()).filter(is_predecessors).collect()
}

struct Search<'a> {
    directory: &'a Directory,
    record: Option<&'a Record>,
    newest: Option<Summary>,
    stored_run: u64,
}

impl Search<'_> {
    fn examine_own(&self, place: Place, found: &mut Survivors) -> Result<()> {
        // Once our segment is gone, anyone can put a file under its name.
        if !place.path().symlink_metadata().is_ok_and(|file| self.directory.trusts(file.uid())) {
            return Ok(());
        }
        let is_recorded = self.record.is_some_and(|record| record.segment_name == name_of(&place));
        match self.judge(&place) {
            Ok(Verdict::Latest(survivor)) if found.latest.is_none() => {
                found.latest = Some(survivor)
            }
            Ok(Verdict::Latest(survivor) | Verdict::Superseded(survivor)) => {
                found.superseded.push(survivor);
            }
            Ok(Verdict::Unusable(reason)) => {
                found.unusable.push(Unusable { place, reason: reason.map(String::from) });
            }
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            Err(cause) if cause.kind() == ErrorKind::Damaged => {
                if is_recorded {
                    found.damage = Some(cause);
                }
                found.unusable.push(Unusable { place, reason: None });
            }
            Err(cause) => return Err(cause),
        }
        Ok(())
    }

    /// The record names a segment that was made for a directory with another identity. That is the
    /// original of which this is a copy, or this one before its file system was mounted again.
    fn examine_foreign(&self, record: &Record, found: &mut Survivors) -> Result<()> {
        let Ok(segment) = JobSegment::open(&record.place()) else { return Ok(()) };
        let is_recorded = segment.is_trusted_by(self.directory) && segment.is_run_of(record)?;
        if !is_recorded || !segment.setup().is_of_this_boot() || segment.daemon().is_some() {
            return Ok(());
        }
        let ours = self.directory.identity();
        let theirs = segment.setup().directory_identity();
        let made_at = segment.setup().directory();
        let is_still_there = theirs.is_at(&made_at);
        let is_same_inode = theirs.is_same_inode(ours);
        if theirs.is_on_same_device(ours) || (is_still_there && !is_same_inode) {
            found.of_original = Some(segment);
            return Ok(());
        }
        let is_same_path = made_at == self.directory.path();
        match self.judge(&record.place()) {
            Ok(Verdict::Latest(survivor)) => {
                let is_wanted_elsewhere = is_still_there || !(is_same_path || is_same_inode);
                found.latest =
                    Some(Survivor { is_reusable: false, is_wanted_elsewhere, ..survivor });
            }
            Err(cause) if cause.kind() == ErrorKind::Damaged => found.damage = Some(cause),
            other => drop(other?),
        }
        Ok(())
    }

    fn judge(&self, place: &Place) -> Result<Verdict> {
        // Readers may hold cuts by leases in a file that was removed, so no writer may run there.
        let (segment, is_reusable) = match JobSegment::open(place) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                (JobSegment::open_without_lease_file(place)?, false)
            }
            opened => (opened?, true),
        };
        let claim = segment.claim()?;
        let record = match self.record {
            Some(record) if segment.is_run_of(record)? => Some(record),
            _ => None,
        };
        let run = record.map_or(segment.run()?, |record| record.run);
        if run == 0 {
            return Ok(Verdict::Unusable(None));
        }
        if !segment.setup().is_of_this_boot() {
            return Ok(Verdict::Unusable(Some("it is from before the machine was restarted")));
        }
        let segment = Arc::new(segment);
        Saver::inspect(&segment)?;

        let stored = self.newest.as_ref().map(|newest| &newest.job);
        let is_same_job = stored.is_none_or(|job| job.id == segment.setup().job);
        let is_latest = match self.record {
            Some(_) => record.is_some(),
            None => is_same_job,
        };
        let commands = match (record, stored) {
            (Some(record), _) => record.commands.clone(),
            (None, Some(job)) if is_same_job => job.commands.clone(),
            (None, _) => Vec::new(),
        };
        // Other workers die with their daemon, though that may take them a moment.
        let may_live = self.record.is_none_or(|record| record.ranks_outlive_daemon);
        let mut writers =
            (0..segment.workers()).filter_map(|rank| Some((rank, segment.writer(rank)?)));
        let living_rank = if may_live { writers.next() } else { None };
        let survivor = Survivor {
            segment,
            claim,
            run,
            commands,
            is_reusable,
            living_rank,
            is_wanted_elsewhere: false,
        };
        // Checkpoints of a later run were brought in from elsewhere, and the segment is behind them.
        if is_latest && run >= self.stored_run {
            Ok(Verdict::Latest(survivor))
        } else {
            Ok(Verdict::Superseded(survivor))
        }
    }
}

enum Verdict {
    Latest(Survivor),
    Superseded(Survivor),
    Unusable(Option<&'static str>),
}

fn name_of(place: &Place) -> String {
    place.path().file_name().unwrap_or_default().to_string_lossy().into_owned()
}
