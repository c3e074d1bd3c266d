//! A writer's knowledge of a replica, and the steps that change both.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bucket::Bucket;
use super::disk::BucketDisk;
use super::heads::Heads;
use super::random::random;
use super::receipt::Receipt;
use super::view::HeadView;
use crate::archive::Archive;
use crate::error::{Error, Result};
use crate::types::{Options, Summary};
use crate::writer::Store;

/// A long upload commits its packs this often, so that a successor need not send them again.
const COMMIT_EVERY: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 10 });

/// Commits heads in this directory's name.
pub(super) struct Committer {
    pub heads: Heads,
    pub receipt: Receipt,
    pub writer: u64,
    command: String,
    /// The server is known to honour create-if-absent.
    honours_conditions: bool,
    /// It is known not to, so any write might replace someone else's.
    pub refusal: Option<Error>,
}

/// What is known of the replica since it was last loaded.
pub(super) struct LoadedReplica {
    pub disk: BucketDisk,
    store: Store,
    pub ours: bool,
    /// The newest checkpoint with a legible summary.
    pub newest: Option<Summary>,
    /// A commit has failed, so the view may not be the replica's.
    pub stale: bool,
}

impl Committer {
    pub fn new(bucket: Arc<dyn Bucket>, receipt: Receipt, command: String) -> Self {
        let heads = Heads { bucket };
        Self { heads, receipt, writer: random(), command, honours_conditions: false, refusal: None }
    }

    fn commit(&mut self, view: &mut HeadView) -> Result<()> {
        self.receipt.record(&view.head, self.writer)?;
        view.head.writer = self.writer;
        view.head.command = self.command.clone();
        self.heads.commit(view)?;
        if !self.honours_conditions {
            let outcome = self.heads.check_create_if_absent(view);
            if let Err(refusal @ Error::Invalid { .. }) = &outcome {
                self.refusal = Some(refusal.clone());
            }
            outcome?;
            self.honours_conditions = true;
        }
        Ok(())
    }
}

impl LoadedReplica {
    pub fn load(committer: &Committer, options: Options) -> Result<Self> {
        let view = committer.heads.load()?;
        let ours = committer.receipt.covers(&view.head)?;
        let disk = BucketDisk::writing(committer.heads.clone(), view);
        let newest = Archive::on(disk.folder()).newest_summary()?;
        let store = Store::attach(disk.folder(), options);
        Ok(Self { disk, store, ours, newest, stale: false })
    }

    pub fn archive(&self) -> Archive {
        Archive::on(self.disk.folder())
    }

    pub fn commit(&mut self, committer: &mut Committer) -> Result<()> {
        let committed = committer.commit(&mut self.disk.view());
        self.stale |= committed.is_err();
        committed?;
        self.ours = true;
        Ok(())
    }

    pub fn record_damage(&mut self, committer: &mut Committer) -> Result<()> {
        self.store.mark_unverified();
        let mut view = self.disk.view();
        view.head.verify_through = view.head.number + 1;
        drop(view);
        self.commit(committer)
    }

    pub fn set_aside(&mut self, committer: &mut Committer, options: Options) -> Result<String> {
        let url = committer.heads.set_aside(&mut self.disk.view());
        self.stale |= url.is_err();
        let url = url?;
        self.store = Store::attach(self.disk.folder(), options);
        self.newest = None;
        self.commit(committer)?;
        Ok(url)
    }

    pub fn is_continued_by(&self, local: &Summary) -> bool {
        let agrees = |newest: &Summary| match newest.id == local.id {
            true => newest == local,
            false => newest.job.id == local.job.id,
        };
        Some(local.id) >= self.disk.view().highest_id() && self.newest.as_ref().is_none_or(agrees)
    }

    /// Whether `local`'s checkpoint `id` is the replica's newest, and nothing of it is missing.
    pub fn holds(&mut self, local: &Archive, id: u64) -> Result<bool> {
        if self.newest.as_ref().is_none_or(|newest| newest.id != id) {
            return Ok(false);
        }
        match self.archive().checkpoint(id) {
            Err(cause) if cause.is_loss() => {
                self.newest = None;
                Ok(false)
            }
            Err(cause) => Err(cause),
            Ok(_) => self.has_data_of(local, id),
        }
    }

    /// Whether the replica has every chunk of `local`'s checkpoint `id`.
    pub fn has_data_of(&mut self, local: &Archive, id: u64) -> Result<bool> {
        self.store.has_data_of(&local.checkpoint(id)?)
    }

    pub fn send(
        &mut self,
        committer: &mut Committer,
        local: &Archive,
        id: u64,
        progress: &mut dyn FnMut(),
    ) -> Result<()> {
        let checkpoint = local.checkpoint(id)?;
        let summary = checkpoint.summary().clone();
        let mut committed = Instant::now();
        self.store.adopt(checkpoint, id, &mut |done, total| {
            progress();
            if done < total && committed.elapsed() >= COMMIT_EVERY {
                let outcome = committer.commit(&mut self.disk.view());
                self.stale |= outcome.is_err();
                outcome?;
                committed = Instant::now();
            }
            Ok(())
        })?;
        // One head adds the new checkpoint and drops the old. It is due even if pruning fails.
        let pruned = self.store.prune();
        let is_newest = self.newest.as_ref().is_none_or(|newest| newest.id <= id);
        if is_newest {
            // The job has gone on without them.
            self.disk.view().missing.clear();
        }
        self.commit(committer)?;
        if is_newest {
            self.newest = Some(summary);
        }
        committer.heads.remove_garbage(&mut self.disk.view())?;
        pruned
    }
}
