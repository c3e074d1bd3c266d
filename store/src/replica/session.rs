//! A writer's knowledge of a replica, and the steps that change both.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::objects::Objects;
use super::receipt::Receipt;
use super::remote::{Remote, View};
use super::{Bucket, random};
use crate::error::{Error, Result};
use crate::{Archive, Options, Store, Summary};

/// A long upload commits its packs this often, so that a successor need not send them again.
const COMMIT_EVERY: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 10 });

/// Commits heads in this directory's name.
pub(super) struct Author {
    pub remote: Remote,
    pub receipt: Receipt,
    pub writer: u64,
    command: String,
    /// The server is known to honour create-if-absent.
    checked: bool,
    /// It is known not to, so any write might replace someone else's.
    pub refusal: Option<Error>,
}

/// What is known of the replica since it was last loaded.
pub(super) struct Session {
    pub objects: Objects,
    store: Store,
    pub ours: bool,
    /// The newest checkpoint with a legible summary.
    pub newest: Option<Summary>,
    /// A commit has failed, so the view may not be the replica's.
    pub stale: bool,
}

impl Author {
    pub fn new(bucket: Arc<dyn Bucket>, receipt: Receipt, command: String) -> Self {
        let remote = Remote(bucket);
        Self { remote, receipt, writer: random(), command, checked: false, refusal: None }
    }

    fn commit(&mut self, view: &mut View) -> Result<()> {
        self.receipt.note(&view.head, self.writer)?;
        (view.head.writer, view.head.command) = (self.writer, self.command.clone());
        self.remote.commit(view)?;
        if !self.checked {
            let outcome = self.remote.check_create_if_absent(view);
            self.refusal = outcome.clone().err().filter(|why| matches!(why, Error::Invalid { .. }));
            outcome?;
            self.checked = true;
        }
        Ok(())
    }
}

impl Session {
    pub fn load(author: &Author, options: Options) -> Result<Self> {
        let view = author.remote.load()?;
        let ours = author.receipt.covers(&view.head)?;
        let objects = Objects::writing(author.remote.clone(), view);
        let newest = Archive::on(objects.folder()).newest_summary()?;
        let store = Store::attach(objects.folder(), options);
        Ok(Self { objects, store, ours, newest, stale: false })
    }

    pub fn archive(&self) -> Archive {
        Archive::on(self.objects.folder())
    }

    pub fn commit(&mut self, author: &mut Author) -> Result<()> {
        author.commit(&mut self.objects.view()).inspect_err(|_| self.stale = true)?;
        self.ours = true;
        Ok(())
    }

    pub fn doubt(&mut self, author: &mut Author) -> Result<()> {
        self.store.distrust();
        let mut view = self.objects.view();
        view.head.doubted = view.head.number + 1;
        drop(view);
        self.commit(author)
    }

    pub fn set_aside(&mut self, author: &mut Author, options: Options) -> Result<String> {
        let url =
            author.remote.set_aside(&mut self.objects.view()).inspect_err(|_| self.stale = true)?;
        (self.store, self.newest) = (Store::attach(self.objects.folder(), options), None);
        self.commit(author).map(|()| url)
    }

    pub fn is_continued_by(&self, local: &Summary) -> bool {
        let agrees = |newest: &Summary| match newest.id == local.id {
            true => newest == local,
            false => newest.job.id == local.job.id,
        };
        Some(local.id) >= self.objects.view().highest_id()
            && self.newest.as_ref().is_none_or(agrees)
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
            read => read.and_then(|_| self.store.has_data_of(&local.checkpoint(id)?)),
        }
    }

    /// Whether the replica has lost a pack that `local`'s checkpoint `id` needs.
    pub fn has_lost_data_of(&mut self, local: &Archive, id: u64) -> Result<bool> {
        Ok(!self.store.has_data_of(&local.checkpoint(id)?)?)
    }

    pub fn send(
        &mut self,
        author: &mut Author,
        local: &Archive,
        id: u64,
        progress: &mut dyn FnMut(),
    ) -> Result<()> {
        let checkpoint = local.checkpoint(id)?;
        let (summary, mut committed) = (checkpoint.summary().clone(), Instant::now());
        self.store.adopt(checkpoint, id, &mut |done, total| {
            progress();
            if done < total && committed.elapsed() >= COMMIT_EVERY {
                author.commit(&mut self.objects.view()).inspect_err(|_| self.stale = true)?;
                committed = Instant::now();
            }
            Ok(())
        })?;
        // One head adds the new checkpoint and drops the old. It is due even if pruning fails.
        let pruned = self.store.prune();
        if self.newest.as_ref().is_none_or(|newest| newest.id <= id) {
            // The job has gone on without them.
            self.objects.view().missing.clear();
        }
        self.commit(author)?;
        self.newest = self.newest.take().filter(|newest| newest.id > id).or(Some(summary));
        author.remote.collect(&mut self.objects.view()).and(pruned)
    }
}
