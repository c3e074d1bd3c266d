//! Keeping a replica up to date, and resuming from one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::objects::Objects;
use super::receipt::Receipt;
use super::remote::{Remote, View};
use super::{Bucket, random};
use crate::error::{Error, Result};
use crate::folder::{Folder, MAX_ID};
use crate::{Archive, Options, Store, Summary};

/// A long upload commits its packs this often, so that a successor need not send them again.
const COMMIT_EVERY: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 10 });

/// What [`Replica::look`] found.
pub struct Standing {
    /// It is unused, or its last writer was this directory.
    pub ours: bool,
    /// The highest run number so far.
    pub run: u64,
    /// What its job was last started as, if that is known.
    pub command: Option<String>,
    /// The newest checkpoint that it has held. Damage may have taken it since.
    pub highest_id: Option<u64>,
    /// The job of its newest legible checkpoint.
    pub job: Option<u128>,
    /// The address of the checkpoints that were set aside last.
    pub aside: Option<String>,
    /// Its checkpoints at that moment.
    pub archive: Archive,
}

/// Commits heads in this directory's name.
struct Author {
    remote: Remote,
    receipt: Receipt,
    writer: u64,
    command: String,
    /// The server is known to honour create-if-absent.
    checked: bool,
}

/// What is known of the replica since it was last loaded.
struct Session {
    objects: Objects,
    store: Store,
    ours: bool,
    /// The newest checkpoint with a legible summary.
    newest: Option<Summary>,
    /// A commit has failed, so the view may not be the replica's.
    stale: bool,
}

/// The one writer of a replica. After any error but [`Error::Taken`], a later call can succeed.
pub struct Replica {
    author: Author,
    options: Options,
    session: Option<Session>,
    /// Damage was reported, and no head says so yet.
    doubtful: bool,
}

impl Replica {
    /// Makes no request. `receipt` is a file in the job's directory, whose lock the caller holds.
    pub fn new(
        bucket: Arc<dyn Bucket>,
        receipt: PathBuf,
        options: Options,
        command: String,
    ) -> Self {
        let (remote, receipt) = (Remote(bucket), Receipt(receipt));
        let author = Author { remote, receipt, writer: random(), command, checked: false };
        Self { author, options, session: None, doubtful: false }
    }

    /// Reads the replica afresh, and changes nothing.
    pub fn look(&mut self) -> Result<Standing> {
        self.session = None;
        let (author, Session { objects, ours, newest, .. }) = self.parts()?;
        let (archive, view) = (Archive::on(objects.folder()), objects.view());
        Ok(Standing {
            ours: *ours,
            run: view.head.run.max(newest.as_ref().map_or(0, |newest| newest.job.run)),
            command: Some(view.head.command.clone()).filter(|command| !command.is_empty()),
            highest_id: view.highest_id(),
            job: newest.as_ref().map(|newest| newest.job.id),
            aside: author.remote.last_aside(&view),
            archive,
        })
    }

    /// Becomes the writer of what [`Replica::look`] found, or fails with [`Error::Taken`] if that has
    /// changed. With `fresh`, its checkpoints are set aside, and their new address is returned.
    pub fn take_over(&mut self, run: u64, fresh: bool) -> Result<Option<String>> {
        let options = self.options;
        let (author, session) = self.parts()?;
        session.objects.view().head.run = run;
        if fresh && session.objects.view().highest_id().is_some() {
            return session.set_aside(author, options).map(Some);
        }
        session.commit(author).map(|()| None)
    }

    /// Copies checkpoint `id` into a local folder that has no writer, and returns its id there. That
    /// is a new one unless it is above all others on both sides. `progress` gets the bytes done and
    /// their total.
    pub fn fetch(&mut self, id: u64, folder: &Path, progress: &dyn Fn(u64, u64)) -> Result<u64> {
        let options = self.options;
        let (author, session) = self.parts()?;
        let (local, remote) = (Folder::local(folder), session.objects.view().highest_id());
        let highest = local.list()?.manifests.pop();
        let new_id = match Some(id) > highest && Some(id) == remote {
            true => id,
            false => highest.max(remote).unwrap_or(0).min(MAX_ID - 1) + 1,
        };
        let fetched = Archive::on(session.objects.folder()).checkpoint(id).and_then(|checkpoint| {
            Store::attach(local, options).adopt(checkpoint, new_id, &mut |done, total| {
                progress(done, total);
                Ok(())
            })
        });
        session.objects.rest();
        if fetched.as_ref().is_err_and(Error::is_damage) && session.ours {
            session.doubt(author)?;
        }
        fetched.map(|()| new_id)
    }

    /// Call this when someone has found damage. What is stored is then read before it is built on.
    pub fn distrust(&mut self) {
        self.doubtful = true;
    }

    /// The newest checkpoint that the replica is known to hold.
    pub fn newest(&self) -> Option<u64> {
        let session = self.session.as_ref().filter(|session| session.ours && !session.stale)?;
        session.newest.as_ref().map(|newest| newest.id)
    }

    /// Precedes each [`Replica::upload`]: checks that the replica is still ours, and records the run.
    /// If `local`, the directory's newest checkpoint, does not continue the replica's, those are set
    /// aside, and their new address is returned.
    pub fn prepare(&mut self, run: u64, local: Option<&Summary>) -> Result<Option<String>> {
        if let Some(session) = self.session.as_mut().filter(|session| !session.stale) {
            let current = self.author.remote.review(&mut session.objects.view())?;
            session.stale = !current;
        }
        let (options, doubtful) = (self.options, self.doubtful);
        let (author, session) = self.parts()?;
        if !session.ours {
            return Err(author.remote.taken());
        }
        let recorded = session.objects.view().head.run;
        session.objects.view().head.run = recorded.max(run);
        let mut aside = None;
        if local.is_some_and(|local| !session.is_continued_by(local)) {
            aside = Some(session.set_aside(author, options)?);
        } else if doubtful {
            session.doubt(author)?;
        } else if run > recorded || session.objects.view().head.writer != author.writer {
            session.commit(author)?;
        }
        self.doubtful = false;
        Ok(aside)
    }

    /// Uploads checkpoint `id`, and before it the labelled ones that the replica has missed, and
    /// prunes. `progress` is called after each pack.
    pub fn upload(&mut self, local: &Archive, id: u64, progress: &mut dyn FnMut()) -> Result<()> {
        let (author, session) = self.parts()?;
        if !session.ours {
            return Err(author.remote.taken());
        }
        let highest = session.objects.view().highest_id();
        let mut send_all = || {
            let mut skipped = Ok(());
            for earlier in local.ids()?.into_iter().filter(|&n| Some(n) > highest && n < id) {
                let sent = local.summary(earlier).and_then(|summary| match summary.label {
                    Some(_) => session.send(author, local, earlier, progress),
                    None => Ok(()),
                });
                match sent {
                    Err(Error::Gone { .. }) => {}
                    // It must not hold up the newer ones.
                    Err(damage @ Error::Damaged { .. }) => skipped = Err(damage),
                    other => other?,
                }
            }
            let is_newest = session.newest.as_ref().is_some_and(|newest| newest.id == id);
            if !is_newest || !session.store.has_data_of(&local.checkpoint(id)?)? {
                session.send(author, local, id, progress)?;
            }
            skipped
        };
        let outcome = send_all();
        session.objects.rest();
        outcome
    }

    fn parts(&mut self) -> Result<(&mut Author, &mut Session)> {
        let session = match self.session.take().filter(|session| !session.stale) {
            Some(session) => session,
            None => Session::load(&self.author, self.options)?,
        };
        Ok((&mut self.author, self.session.insert(session)))
    }
}

impl Author {
    fn commit(&mut self, view: &mut View) -> Result<()> {
        self.receipt.note(&view.head, self.writer)?;
        (view.head.writer, view.head.command) = (self.writer, self.command.clone());
        self.remote.commit(view)?;
        if !self.checked {
            self.remote.check_create_if_absent(view)?;
            self.checked = true;
        }
        Ok(())
    }
}

impl Session {
    fn load(author: &Author, options: Options) -> Result<Self> {
        let view = author.remote.load()?;
        let ours = author.receipt.covers(&view.head)?;
        let objects = Objects::writing(author.remote.clone(), view);
        let archive = Archive::on(objects.folder());
        let newest_first = archive.ids()?.into_iter().rev().map(|id| archive.summary(id));
        let newest = newest_first
            .filter(|read| !matches!(read, Err(Error::Damaged { .. } | Error::Gone { .. })))
            .map(|read| read.map(Some))
            .next()
            .unwrap_or(Ok(None))?;
        let store = Store::attach(objects.folder(), options);
        Ok(Self { objects, store, ours, newest, stale: false })
    }

    fn commit(&mut self, author: &mut Author) -> Result<()> {
        author.commit(&mut self.objects.view()).inspect_err(|_| self.stale = true)?;
        self.ours = true;
        Ok(())
    }

    fn doubt(&mut self, author: &mut Author) -> Result<()> {
        self.store.distrust();
        let mut view = self.objects.view();
        view.head.doubted = view.head.number + 1;
        drop(view);
        self.commit(author)
    }

    fn set_aside(&mut self, author: &mut Author, options: Options) -> Result<String> {
        let url =
            author.remote.set_aside(&mut self.objects.view()).inspect_err(|_| self.stale = true)?;
        (self.store, self.newest) = (Store::attach(self.objects.folder(), options), None);
        self.commit(author).map(|()| url)
    }

    fn is_continued_by(&self, local: &Summary) -> bool {
        let agrees = |newest: &Summary| match newest.id == local.id {
            true => newest == local,
            false => newest.job.id == local.job.id,
        };
        Some(local.id) >= self.objects.view().highest_id()
            && self.newest.as_ref().is_none_or(agrees)
    }

    fn send(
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
        self.commit(author)?;
        self.newest = Some(summary);
        author.remote.collect(&mut self.objects.view()).and(pruned)
    }
}
