//! Finding the segment in which a directory's job runs.

use std::os::unix::fs::MetadataExt;

use shm_registers::Place;
use store::Summary;

use crate::{Directory, ErrorKind, JobSegment, Record, Result};

impl JobSegment {
    /// The segment of the directory's latest run, if it has survived.
    pub fn find(directory: &Directory) -> Result<Option<Self>> {
        match directory.legible_record()? {
            Some(record) => Self::find_recorded(directory, record),
            None => Self::find_unrecorded(directory),
        }
    }

    /// Without a record, the segment itself has to say whose it is.
    fn find_unrecorded(directory: &Directory) -> Result<Option<Self>> {
        for place in Place::list(None, &directory.segment_prefix()) {
            let Ok(found) = Self::open(&place) else { continue };
            let is_ours = found.is_trusted_by(directory) && found.setup().belongs_to(directory);
            let run = found.run()?;
            let is_continued =
                |newest: Summary| newest.job.id == found.setup().job && newest.job.run <= run;
            if is_ours && run > 0 && directory.archive()?.newest_summary()?.is_none_or(is_continued)
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The segment that `record` names, or else that of a record which has replaced it.
    pub fn find_recorded(directory: &Directory, mut record: Record) -> Result<Option<Self>> {
        // A copy of a directory names the original's segment, which is none of its business.
        while record.segment_name.starts_with(&directory.segment_prefix()) {
            let place = record.place();
            let is_planted =
                || place.path().symlink_metadata().is_ok_and(|file| !directory.trusts(file.uid()));
            match Self::open(&place) {
                Ok(found) if found.is_of(directory, &record)? => return Ok(Some(found)),
                // Once our segment is gone, anyone can put a file under its name.
                Err(_) if is_planted() => break,
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
            // A daemon may have begun a new run since we read the record.
            match directory.record()? {
                Some(again) if again != record => record = again,
                _ => break,
            }
        }
        Ok(None)
    }

    fn is_of(&self, directory: &Directory, record: &Record) -> Result<bool> {
        let is_ours = self.is_trusted_by(directory) && self.setup().belongs_to(directory);
        Ok(is_ours && self.is_run_of(record)?)
    }
}
