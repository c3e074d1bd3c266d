//! A job's state as plain data, to write and to compare with what comes back. The unit tests use it too.

use std::collections::BTreeMap;

use super::{
    Archive, Checkpoint, Draft, DraftValue, Entry, JobInfo, Options, Result, Store, WorkerInfo,
};

pub const KIB: usize = 1 << 10;

pub fn keep(keep: usize) -> Options {
    Options { keep, compress: false }
}

/// Bytes that depend on the seed alone, and do not compress.
pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Two workers' values by rank and name, each with its version.
#[derive(Clone, Default, PartialEq)]
pub struct JobValues(pub BTreeMap<(usize, String), (u64, Vec<u8>)>);

impl JobValues {
    pub fn set(&mut self, rank: usize, name: &str, bytes: Vec<u8>) -> &mut Self {
        let (version, value) = self.0.entry((rank, name.into())).or_default();
        *version += 1;
        *value = bytes;
        self
    }

    pub fn draft(&self, label: Option<&str>) -> Draft<'_> {
        let commands = vec![vec!["work".into(), "--é".into()], vec![]];
        let job = JobInfo {
            id: u128::MAX - 1,
            run: 3,
            protocol: "stamped".into(),
            commands,
            complete: false,
        };
        let worker = |rank: u64| {
            (WorkerInfo { commit: 10 + rank, incarnation: 2, finished: rank == 1 }, Vec::new())
        };
        let mut workers = vec![worker(0), worker(1)];
        for ((rank, name), (version, bytes)) in self.0.iter().rev() {
            workers[*rank].1.push(DraftValue {
                name: name.as_bytes(),
                kind: 5,
                detail: b"f64",
                version: *version,
                bytes,
            });
        }
        Draft { job, label: label.map(String::from), workers }
    }

    /// Writes a checkpoint and prunes, and returns the id.
    pub fn save(&self, store: &mut Store) -> u64 {
        let id = store.write(&self.draft(None)).unwrap().id;
        store.prune().unwrap();
        id
    }

    pub fn read(archive: &Archive, id: u64) -> Result<Self> {
        let checkpoint = archive.checkpoint(id)?;
        let values =
            entries(&checkpoint).map(|(_, entry)| checkpoint.read(entry)).collect::<Result<_>>()?;
        Ok(Self::of(&checkpoint, values))
    }

    pub fn restore(store: &mut Store, archive: &Archive, id: u64) -> Result<Self> {
        let checkpoint = archive.checkpoint(id)?;
        let mut values: Vec<_> =
            entries(&checkpoint).map(|(_, entry)| vec![0xEE; entry.size() as usize]).collect();
        let into = entries(&checkpoint)
            .zip(&mut values)
            .map(|((_, entry), value)| (entry, &mut value[..]))
            .collect();
        let done = std::sync::Mutex::new(0);
        store.restore(&checkpoint, into, &|bytes| *done.lock().unwrap() += bytes)?;
        assert_eq!(done.into_inner().unwrap(), checkpoint.summary().bytes);
        Ok(Self::of(&checkpoint, values))
    }

    fn of(checkpoint: &Checkpoint, values: Vec<Vec<u8>>) -> Self {
        let pairs = entries(checkpoint).zip(values).map(|((rank, entry), value)| {
            ((rank, String::from_utf8_lossy(entry.name()).into()), (entry.version(), value))
        });
        Self(pairs.collect())
    }
}

impl std::fmt::Debug for JobValues {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let brief = self
            .0
            .iter()
            .map(|(key, (version, bytes))| (key, (version, bytes.len(), blake3::hash(bytes))));
        out.debug_map().entries(brief).finish()
    }
}

fn entries(checkpoint: &Checkpoint) -> impl Iterator<Item = (usize, &Entry)> {
    (0..2).flat_map(|rank| checkpoint.entries(rank).iter().map(move |entry| (rank, entry)))
}

/// Asserts that `verify` finds nothing wrong, and returns the ids.
#[track_caller]
pub fn sound_ids(archive: &Archive) -> Vec<u64> {
    let report = archive.verify(&|done, total| assert!(done <= total)).unwrap();
    assert!(
        report.other_damage.is_empty()
            && report.checkpoints.iter().all(|(_, damage)| damage.is_none()),
        "{report:?}"
    );
    report.checkpoints.iter().map(|(id, _)| *id).collect()
}
