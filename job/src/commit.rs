//! Committing: one value at a time, or any number of changes together.

use std::collections::BTreeSet;

use shm_registers::Memory;
use snapshot::keyed::{Keyed, Tag, reserved, shared};

use crate::engine::Engine;
use crate::worker::Worker;
use crate::{Error, ErrorKind, Result, ToValue, Trusted, Type, parallel};

/// The bytes that a thread takes on at a time.
const STRIDE: usize = 1 << 20;

/// Changes to a worker's keys that take effect together, at [`Commit::commit`], or not at all.
///
/// The first change that fails is reported by `commit`, and nothing is then committed, however
/// often it is called: begin again to retry. Dropping this abandons the changes.
///
/// On another host, [`ErrorKind::NoDaemon`] leaves the outcome unknown until the worker restarts.
#[must_use = "nothing changes until `commit` is called"]
// It has no destructor, so that the worker is free again after its last use. `begin` clears up.
pub struct Commit<'w> {
    worker: &'w mut Worker,
    step: Option<u64>,
    failure: Option<Error>,
    /// Keys whose bytes may not be valid for their type. A later change may yet repair them.
    doubtful: Option<BTreeSet<String>>,
}

impl<'w> Commit<'w> {
    #[inline(always)]
    pub(crate) fn new(worker: &'w mut Worker) -> Self {
        Self { worker, step: None, failure: None, doubtful: None }
    }

    /// Sets a key, which may be new, to a value of any type and size.
    #[inline(always)]
    pub fn put(&mut self, key: &str, value: impl ToValue) -> &mut Self {
        self.change(
            key,
            #[inline(always)]
            |engine| {
                value.with_value(
                    #[inline(always)]
                    |value| match engine {
                        Engine::Native(writer) => {
                            writer.put(key.as_bytes(), value.tag, value.bytes)
                        }
                        other => other.keyed_mut().put(key.as_bytes(), value.tag, value.bytes),
                    },
                )
            },
        )
    }

    /// Sets a key to `len` bytes that `fill` writes straight into shared memory, saving a copy.
    /// The slice starts with leftovers, so `fill` must write all of it. Text and JSON must be valid.
    pub fn write(
        &mut self,
        key: &str,
        value_type: &Type,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> &mut Self {
        // Should `fill` panic and the caller carry on, its half-written value must not be committed.
        struct Unfinished<'a, 'w>(&'a mut Commit<'w>);
        impl Drop for Unfinished<'_, '_> {
            fn drop(&mut self) {
                self.0.failure =
                    Some(Error::new(ErrorKind::Invalid, "a value was left half written"));
            }
        }
        let guard = Unfinished(self);
        guard.0.change(key, |engine| {
            value_type.with_tag(len, |tag| write_in_place(engine, key, tag, len, fill))
        });
        std::mem::forget(guard);
        if value_type.syntax().is_some() {
            self.doubt(key);
        }
        self
    }

    /// As [`Commit::put`] for each of many arrays, whose keys differ, on several threads.
    #[doc(hidden)]
    pub fn put_all(&mut self, arrays: &[(&str, &Type, &[u8])], threads: usize) -> &mut Self {
        let total = arrays.iter().map(|(_, _, bytes)| bytes.len()).sum();
        let mut strides = Vec::new();
        for &(key, array_type, bytes) in arrays {
            if total < parallel::UNCACHED || !matches!(self.worker.engine, Engine::Native(_)) {
                self.put(key, Trusted(array_type, bytes));
                continue;
            }
            self.change(key, |engine| {
                let Engine::Native(writer) = engine else { unreachable!("just checked") };
                array_type.with_tag(bytes.len(), |tag| {
                    let at = writer.reserve(key.as_bytes(), tag, bytes.len() as u64)?;
                    strides.extend((at..).step_by(STRIDE).zip(bytes.chunks(STRIDE)));
                    Ok(())
                })
            });
        }
        if let (None, Engine::Native(writer)) = (&self.failure, &self.worker.engine) {
            let memory = writer.memory();
            let copy = |(at, bytes)| Ok(memory.stream(at, bytes)?);
            self.failure = parallel::run_all(strides, total, threads, copy).err();
        }
        self
    }

    /// Overwrites part of a value, at a cost that follows the bytes changed. Its size and type stay.
    ///
    /// The commit fails if it leaves text that is not UTF-8, or JSON that is not valid. For that it
    /// parses all of a JSON value.
    pub fn patch(&mut self, key: &str, offset: u64, bytes: &[u8]) -> &mut Self {
        let mut is_valid = true;
        self.change(key, |engine| {
            let staged = engine.keyed_mut().patch(key.as_bytes(), offset, bytes);
            if staged.is_ok() {
                is_valid = engine.survives_patch(key, offset..offset + bytes.len() as u64)?;
            }
            Ok(staged)
        });
        if !is_valid {
            self.doubt(key);
        }
        self
    }

    /// Removes a key, if it exists.
    pub fn delete(&mut self, key: &str) -> &mut Self {
        self.change(key, |engine| {
            engine.keyed_mut().delete(key.as_bytes());
            Ok(Ok(()))
        })
    }

    /// Makes this commit a step of a job in lock step. All ranks commit the same steps, which rise,
    /// not always by one, from 0 to at most 10^18.
    ///
    /// From then on every checkpoint is one step of all ranks, and a failure restarts them all from
    /// the newest step that they share. A commit without a step belongs to the next that has one.
    #[inline(always)]
    pub fn step(&mut self, step: u64) -> &mut Self {
        self.step = Some(step);
        self
    }

    /// As [`Commit::put`], of a key that users never see.
    #[doc(hidden)]
    pub fn put_reserved(&mut self, key: &str, value: impl ToValue) -> &mut Self {
        let name = reserved::name(key);
        self.change(key, |engine| {
            value.with_value(|value| engine.keyed_mut().put(&name, value.tag, value.bytes))
        })
    }

    #[doc(hidden)]
    pub fn delete_reserved(&mut self, key: &str) -> &mut Self {
        self.change(key, |engine| {
            engine.keyed_mut().delete(&reserved::name(key));
            Ok(Ok(()))
        })
    }

    /// Makes the changes visible, and safe from this process's death. Returns the commit's number.
    ///
    /// # Errors
    /// `Full` if there is no room, and `Invalid` for a key, value or patch that is malformed or past
    /// a limit, and for a step that does not rise or that the job cannot have: under another protocol
    /// than `stamped`, or on a joined host. The last commit then stands.
    #[inline(always)]
    pub fn commit(&mut self) -> Result<u64> {
        if self.failure.is_none() && self.doubtful.is_some() {
            self.failure = self.worker.check_staged(self.doubtful.take().unwrap_or_default()).err();
        }
        let outcome = match (&self.failure, self.step) {
            (Some(failure), _) => Err(failure.clone()),
            (None, Some(step)) => self.worker.publish_step(step),
            (None, None) => self.worker.publish(),
        };
        if let Err(failure) = &outcome {
            self.worker.abandon();
            self.failure = Some(failure.clone());
        }
        outcome
    }

    pub(crate) fn worker(&self) -> &Worker {
        self.worker
    }

    /// Makes the commit fail, unless an earlier change has.
    #[cold]
    pub(crate) fn fail(&mut self, error: Error) -> &mut Self {
        self.failure.get_or_insert(error);
        self
    }

    #[cold]
    fn doubt(&mut self, key: &str) {
        self.doubtful.get_or_insert_default().insert(key.to_owned());
    }

    /// The outer error is about the value, the inner one about the segment.
    #[inline(always)]
    fn change(
        &mut self,
        key: &str,
        apply: impl FnOnce(&mut Engine) -> Result<snapshot::Result<()>>,
    ) -> &mut Self {
        if self.failure.is_none() {
            self.failure = match self.worker.engine_mut().map(apply) {
                Ok(Ok(Ok(()))) => None,
                Ok(Ok(Err(error))) => Some(self.worker.explain(error)),
                Ok(Err(error)) => Some(error.about_key(key)),
                Err(error) => Some(error),
            };
        }
        self
    }
}

impl Worker {
    /// Starts a commit of any number of changes.
    #[inline(always)]
    pub fn begin(&mut self) -> Commit<'_> {
        self.abandon();
        if !self.carrying.is_over() {
            self.release_replaced_pieces();
        }
        Commit::new(self)
    }

    /// Commits one value. Returns the commit's number.
    ///
    /// # Errors
    /// Those of [`Commit::commit`].
    #[inline(always)]
    pub fn put(&mut self, key: &str, value: impl ToValue) -> Result<u64> {
        self.check_lease()?;
        let (Engine::Native(writer), true) = (&mut self.engine, self.carrying.is_over()) else {
            return self.put_slowly(key, value);
        };
        let commit = value.with_value(
            #[inline(always)]
            |value| writer.commit_one(key.as_bytes(), value.tag, value.bytes),
        );
        self.conclude(key, commit)
    }

    #[inline(never)]
    fn put_slowly(&mut self, key: &str, value: impl ToValue) -> Result<u64> {
        self.begin().put(key, value).commit()
    }

    /// The commit has taken effect, so a failure to wake those who wait for it is not its failure.
    #[inline(always)]
    pub(crate) fn announced(&self, commit: u64) -> u64 {
        let _ = self.access.announce(self.rank, commit);
        commit
    }

    /// Ends a commit of one key. The outer error is about its value, the inner one about the segment.
    #[inline(always)]
    fn conclude(&self, key: &str, commit: Result<snapshot::Result<u64>>) -> Result<u64> {
        let commit =
            commit.map_err(|error| error.about_key(key))?.map_err(|error| self.explain(error))?;
        Ok(self.announced(commit))
    }

    /// Commits one [`Commit::patch`].
    ///
    /// # Errors
    /// Those of [`Commit::commit`].
    pub fn patch(&mut self, key: &str, offset: u64, bytes: &[u8]) -> Result<u64> {
        self.begin().patch(key, offset, bytes).commit()
    }

    /// Commits the removal of one key. This works even when memory is full.
    ///
    /// # Errors
    /// Only those of [any call](crate#errors).
    pub fn delete(&mut self, key: &str) -> Result<u64> {
        self.begin().delete(key).commit()
    }

    /// Commits a key that every worker may write. The last write wins.
    ///
    /// # Errors
    /// Those of [`Commit::commit`].
    pub fn put_shared(&mut self, key: &str, value: impl ToValue) -> Result<u64> {
        self.check_lease()?;
        let ticket = self.access.ticket()?;
        let keyed = self.engine.keyed_mut();
        let commit = value
            .with_value(|value| shared::put(keyed, key.as_bytes(), ticket, value.tag, value.bytes));
        self.conclude(key, commit)
    }

    #[inline(always)]
    fn engine_mut(&mut self) -> Result<&mut Engine> {
        self.check_lease()?;
        Ok(&mut self.engine)
    }

    /// Fails unless what is staged for these keys is valid for its type.
    #[inline(never)]
    fn check_staged(&self, keys: BTreeSet<String>) -> Result<()> {
        self.check_lease()?;
        keys.iter()
            .try_for_each(|key| self.engine.check_staged(key).map_err(|error| error.about_key(key)))
    }

    #[inline(always)]
    fn publish(&mut self) -> Result<u64> {
        let commit = match self.engine_mut()? {
            Engine::Native(writer) => writer.commit(),
            other => other.keyed_mut().commit(),
        };
        let commit = commit.map_err(|error| self.explain(error))?;
        Ok(self.announced(commit))
    }

    #[inline(always)]
    fn abandon(&mut self) {
        // Aborting may give pages back, which a forked child must not do.
        match (&mut self.engine, self.lifeline.is_ours()) {
            (Engine::Native(writer), true) => writer.abort(),
            (other, true) => other.keyed_mut().abort(),
            (_, false) => {}
        }
    }
}

#[allow(unsafe_code)]
fn write_in_place(
    engine: &mut Engine,
    key: &str,
    tag: Tag,
    len: usize,
    fill: impl FnOnce(&mut [u8]),
) -> snapshot::Result<()> {
    match engine {
        Engine::Native(writer) => {
            let at = writer.reserve(key.as_bytes(), tag, len as u64)?;
            // SAFETY: a reserved range is this writer's alone until it commits, which it cannot do
            // while it is borrowed here.
            fill(unsafe { writer.memory().lend_mut(at, len as u64) }?);
            Ok(())
        }
        other => {
            let mut bytes = Vec::new();
            let refused =
                |_| snapshot::Error::Refused(format!("there is no memory for {len} bytes"));
            bytes.try_reserve_exact(len).map_err(refused)?;
            bytes.resize(len, 0);
            fill(&mut bytes);
            other.keyed_mut().put(key.as_bytes(), tag, &bytes)
        }
    }
}
