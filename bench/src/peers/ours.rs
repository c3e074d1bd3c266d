use std::path::Path;

use anyhow::{Context, Result};

use super::contender::{KEY, Scanner, Writer};
use crate::rig::{self, Job, Rig};

pub struct Checkpointd {
    worker: job::Worker,
    job: Job,
}

impl Checkpointd {
    pub fn start(rig: &Rig) -> Result<Self> {
        let job = rig.idle_job("-n 2 --interval 0")?;
        Ok(Self { worker: job.attach(0)?, job })
    }
}

impl Writer for Checkpointd {
    #[inline(always)]
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        self.worker.put(KEY, value)?;
        Ok(())
    }

    fn path(&self) -> &Path {
        self.job.folder.path()
    }
}

/// The job's other worker.
pub fn scanner(path: &Path) -> Result<Scanner> {
    let mut worker = rig::attach(path, 1)?;
    Ok(Box::new(move |into| {
        into.copy_from_slice(worker.snapshot()?[0].get(KEY)?.context("no value")?);
        Ok(true)
    }))
}
