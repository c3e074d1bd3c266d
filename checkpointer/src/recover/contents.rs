//! What a new segment gets of a checkpoint.

use std::borrow::Cow;

use job_core::Progress;
use job_core::previous::{RESIZE_KEY, Resize};
use snapshot::keyed::{Keyed, Tag, reserved};
use store::{Checkpoint, Entry, WorkerInfo};

pub(super) struct Contents<'a> {
    pub ranks: Vec<RankContents<'a>>,
    /// For rank 0, if the ranks are not the checkpoint's.
    pub resize: Option<Resize>,
}

pub(super) struct RankContents<'a> {
    pub commit: u64,
    pub progress: Progress,
    pub values: Vec<Named<'a>>,
}

/// A stored value, and the name that it gets.
pub(super) struct Named<'a> {
    pub name: Cow<'a, [u8]>,
    pub entry: &'a Entry,
}

impl<'a> Named<'a> {
    pub fn as_stored(entry: &'a Entry) -> Self {
        Self { name: entry.name().into(), entry }
    }
}

impl<'a> Contents<'a> {
    pub fn as_stored(checkpoint: &'a Checkpoint) -> Self {
        let contents = |(rank, &WorkerInfo { commit, incarnation, finished })| RankContents {
            commit,
            progress: Progress { incarnation, finished },
            values: checkpoint.entries(rank).iter().map(Named::as_stored).collect(),
        };
        let ranks = checkpoint.summary().workers.iter().enumerate().map(contents).collect();
        Self { ranks, resize: None }
    }

    pub fn note_resize(&self, rank: usize, writer: &mut impl Keyed) -> snapshot::Result<()> {
        let Some(resize) = self.resize.as_ref().filter(|_| rank == 0) else { return Ok(()) };
        writer.put(&reserved::name(RESIZE_KEY), Tag::default(), &resize.encode())
    }
}
