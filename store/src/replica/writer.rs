//! Keeping a replica up to date, and resuming from one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Bucket;
use super::note::{Note, Tenure};
use super::receipt::Receipt;
use super::session::{Author, Session};
use super::unchecked::{Unchecked, UncheckedStarts};
use crate::error::{Error, Result};
use crate::folder::{Folder, MAX_ID};
use crate::{Archive, Options, Store, Summary};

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
    /// Its newest legible checkpoint.
    pub newest: Option<Summary>,
    /// What the directory has done while the replica did not answer.
    pub unchecked: Option<Unchecked>,
    /// The address of the checkpoints that were set aside last.
    pub aside: Option<String>,
    /// Its checkpoints at that moment.
    pub archive: Archive,
}

/// The one writer of a replica. After any error but [`Error::Taken`] and [`Error::Invalid`], a
/// later call can succeed.
pub struct Replica {
    author: Author,
    options: Options,
    session: Option<Session>,
    /// Damage was reported, and no head says so yet.
    doubtful: bool,
    unchecked: UncheckedStarts,
    /// Older local checkpoints that are not to be uploaded.
    passed_over: BTreeSet<u64>,
    /// Those of them that are damaged, until the caller has heard of it.
    left_out: Vec<(u64, Error)>,
}

impl Replica {
    /// Makes no request. `receipt` is a file in the job's directory, whose lock the caller holds.
    pub fn new(
        bucket: Arc<dyn Bucket>,
        receipt: PathBuf,
        options: Options,
        command: String,
    ) -> Self {
        let tenure = Tenure::default();
        Self {
            unchecked: UncheckedStarts::beside(&receipt, bucket.url(), tenure.clone()),
            author: Author::new(bucket, Receipt(Note { path: receipt, tenure }), command),
            options,
            session: None,
            doubtful: false,
            passed_over: BTreeSet::new(),
            left_out: Vec::new(),
        }
    }

    /// End it before giving up the directory's lock.
    pub fn tenure(&self) -> Tenure {
        self.unchecked.note.tenure.clone()
    }

    /// Notes a start for which the replica did not answer. [`Replica::prepare`] acts on it, in this
    /// process or a later one.
    pub fn note_unchecked(&self, start: Unchecked) -> Result<()> {
        self.unchecked.add(start)
    }

    /// Call this when nothing has come of those starts, or the replica has been told.
    pub fn forget_unchecked(&self) -> Result<()> {
        self.unchecked.clear()
    }

    /// Reads the replica afresh, and changes nothing.
    pub fn look(&mut self) -> Result<Standing> {
        self.session = None;
        let unchecked = self.unchecked.get()?;
        let (author, Session { objects, ours, newest, .. }) = self.parts()?;
        let (archive, view) = (Archive::on(objects.folder()), objects.view());
        Ok(Standing {
            ours: *ours,
            run: view.head.run.max(newest.as_ref().map_or(0, |newest| newest.job.run)),
            command: Some(view.head.command.clone()).filter(|command| !command.is_empty()),
            highest_id: view.highest_id(),
            newest: newest.clone(),
            unchecked,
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
        let fetched = session.archive().checkpoint(id).and_then(|checkpoint| {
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
    /// If `local`, the directory's newest checkpoint, does not continue the replica's, or an unchecked
    /// start has left them behind, they are set aside, and their new address is returned.
    pub fn prepare(&mut self, run: u64, local: Option<&Summary>) -> Result<Option<String>> {
        if let Some(session) = self.session.as_mut().filter(|session| !session.stale) {
            let current = self.author.remote.review(&mut session.objects.view())?;
            session.stale = !current;
        }
        let (options, doubtful, unchecked) = (self.options, self.doubtful, self.unchecked.get()?);
        let (author, session) = self.parts()?;
        if !session.ours && !unchecked.is_some_and(|start| start.fresh) {
            return Err(author.remote.taken());
        }
        let recorded = session.objects.view().head.run;
        session.objects.view().head.run = recorded.max(run);
        let (mut aside, highest) = (None, session.objects.view().highest_id());
        if unchecked.is_some_and(|start| start.leaves_behind(highest))
            || local.is_some_and(|local| !session.is_continued_by(local))
        {
            aside = Some(session.set_aside(author, options)?);
        } else if doubtful {
            session.doubt(author)?;
        } else if run > recorded || session.objects.view().head.writer != author.writer {
            session.commit(author)?;
        }
        self.doubtful = false;
        // Before any upload, or that would be set aside in its turn.
        self.unchecked.clear()?;
        Ok(aside)
    }

    /// Uploads checkpoint `id`, and before it the labelled ones that the replica lacks, and prunes.
    /// `progress` is called after each pack.
    pub fn upload(&mut self, local: &Archive, id: u64, progress: &mut dyn FnMut()) -> Result<()> {
        let outcome = self.send_labelled(local, id, progress).and_then(|()| {
            let (author, session) = self.parts()?;
            match session.holds(local, id)? {
                true => Ok(()),
                false => session.send(author, local, id, progress),
            }
        });
        self.session.iter().for_each(|session| session.objects.rest());
        outcome
    }

    /// The older checkpoints that uploads have left out for their damage since the last call. They
    /// have a label, or may have had one.
    pub fn take_left_out(&mut self) -> Vec<(u64, Error)> {
        std::mem::take(&mut self.left_out)
    }

    fn send_labelled(
        &mut self,
        local: &Archive,
        before: u64,
        progress: &mut dyn FnMut(),
    ) -> Result<()> {
        let (author, session) = self.parts()?;
        if !session.ours {
            return Err(author.remote.taken());
        }
        let held = session.archive().ids()?;
        let has_lost_objects = !session.objects.view().missing.is_empty();
        let mut ids = local.ids()?;
        ids.retain(|id| *id < before && (has_lost_objects || held.binary_search(id).is_err()));
        self.passed_over.retain(|id| ids.binary_search(id).is_ok());
        ids.retain(|id| !self.passed_over.contains(id));
        for id in ids {
            let (author, session) = self.parts()?;
            let sent = local.summary(id).and_then(|summary| {
                if summary.label.is_none() {
                    return Ok(false);
                }
                if held.binary_search(&id).is_err() || session.has_lost_data_of(local, id)? {
                    session.send(author, local, id, progress)?;
                }
                Ok(true)
            });
            match sent {
                Ok(true) => continue,
                Ok(false) | Err(Error::Gone { .. }) => {}
                // It must not hold up the newer ones.
                Err(damage @ Error::Damaged { .. }) => self.left_out.push((id, damage)),
                Err(other) => return Err(other),
            }
            self.passed_over.insert(id);
        }
        Ok(())
    }

    fn parts(&mut self) -> Result<(&mut Author, &mut Session)> {
        self.author.refusal.clone().map_or(Ok(()), Err)?;
        let session = match self.session.take().filter(|session| !session.stale) {
            Some(session) => session,
            None => Session::load(&self.author, self.options)?,
        };
        Ok((&mut self.author, self.session.insert(session)))
    }
}
