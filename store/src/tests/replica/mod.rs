//! Replicas, over a model of object storage.

mod bucket;
mod faults;
mod losses;
mod sample;
mod uploads;

use std::sync::Arc;

use tempfile::TempDir;

use self::bucket::ModelBucket;
use super::state::{JobValues, KIB, keep, noise, sound_ids};
use crate::replica::{self, Replica};
use crate::*;

/// A job's directory, and its daemon.
struct Machine {
    directory: TempDir,
    link: ModelBucket,
    keep: usize,
    store: Store,
    replica: Replica,
    state: JobValues,
}

impl Machine {
    fn new(bucket: &ModelBucket, count: usize) -> Self {
        // Nothing here loses power, and syncing a real disk would take most of the time.
        let directory = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let link = bucket.other("");
        let store = Store::open(directory.path(), keep(count)).unwrap();
        let replica = connect(&link, &directory, count);
        Self { directory, link, keep: count, store, replica, state: JobValues::default() }
    }

    /// A new machine that has taken over, with the newest checkpoint.
    fn resumed(bucket: &ModelBucket, count: usize) -> Self {
        let mut machine = Self::new(bucket, count);
        let found = machine.replica.inspect().unwrap();
        machine.replica.take_over(found.run + 1, false).unwrap();
        machine.fetch(found.highest_id.unwrap()).unwrap();
        machine
    }

    fn fetch(&mut self, id: u64) -> Result<u64> {
        let here =
            self.replica.fetch(id, self.directory.path(), &|done, all| assert!(done <= all))?;
        self.store = Store::open(self.directory.path(), keep(self.keep))?;
        self.state = JobValues::read(&self.archive(), here)?;
        Ok(here)
    }

    fn restart(&mut self) {
        self.replica = connect(&self.link, &self.directory, self.keep);
    }

    fn archive(&self) -> Archive {
        Archive::open(self.directory.path()).unwrap()
    }

    /// Gives a key bytes that depend on the seed, and takes a checkpoint.
    fn change(&mut self, key: &str, seed: u64, size: usize) -> u64 {
        self.state.set(0, key, noise(seed, size)).save(&mut self.store)
    }

    fn upload(&mut self) -> Result<Option<String>> {
        let archive = self.archive();
        let newest = archive.summary(archive.ids()?.pop().unwrap())?;
        let aside = self.replica.prepare(newest.job.run, Some(&newest))?;
        self.replica.upload(&archive, newest.id, &mut || ()).map(|()| aside)
    }

    #[track_caller]
    fn assert_replicated(&self) {
        let id = self.archive().ids().unwrap().pop();
        assert_eq!(
            (self.replica.newest(), newest(&self.link)),
            (id, (id.unwrap(), self.state.clone()))
        );
    }
}

fn connect(link: &ModelBucket, directory: &TempDir, count: usize) -> Replica {
    Replica::new(
        Arc::new(link.clone()),
        directory.path().join("receipt"),
        keep(count),
        "work".into(),
    )
}

fn read(bucket: &ModelBucket) -> Archive {
    replica::archive(Arc::new(bucket.other(""))).unwrap().unwrap()
}

/// Asserts that every checkpoint in the replica is whole.
#[track_caller]
fn newest(bucket: &ModelBucket) -> (u64, JobValues) {
    let archive = read(bucket);
    let id = sound_ids(&archive).pop().expect("a checkpoint");
    (id, JobValues::read(&archive, id).unwrap())
}

fn keys(bucket: &ModelBucket, ending: &str) -> Vec<String> {
    bucket.objects().keys().filter(|key| key.ends_with(ending)).cloned().collect()
}

fn used(bucket: &ModelBucket) -> usize {
    bucket.objects().values().map(Vec::len).sum()
}
