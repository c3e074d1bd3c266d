//! A process's handle on its rank.

mod staged;
mod threads;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use shm_registers::fabric::Remote;
use shm_registers::{Lease, Lifeline, Mapped};
use snapshot::Snapshot;
use snapshot::keyed::adapter::Adapter;
use snapshot::keyed::{Keyed, Tag, shared};
use snapshot::stamped::Writer;

pub use self::threads::SharedWorker;
use crate::home::{Cuts, Home};
use crate::host::control::{self, Request};
use crate::host::remote::{RemoteRank, RemoteReader};
use crate::host::{Directory, Identity, JobSegment, Reader, Role};
use crate::{Commit, Cut, Error, ErrorKind, FromValue, Result, State, ToValue, Value};

/// Becomes the worker that `checkpointd run` started this process as.
///
/// A rank has one worker at a time. While attached, the process is killed if its daemon dies or
/// replaces it, so that no orphan goes on writing.
pub fn attach() -> Result<Worker> {
    Worker::attach(&Identity::from_environment()?)
}

/// A rank's keys, through the job's protocol.
#[expect(clippy::large_enum_variant, reason = "the large one is the fast path")]
pub(crate) enum Engine {
    Native(Writer<Mapped>),
    Remote(Box<Writer<Remote>>),
    Adapted(Adapter<dyn Snapshot + Send>),
}

impl Engine {
    fn keyed(&self) -> &dyn Keyed {
        match self {
            Self::Native(writer) => writer,
            Self::Remote(writer) => &**writer,
            Self::Adapted(adapter) => adapter,
        }
    }

    pub(crate) fn keyed_mut(&mut self) -> &mut dyn Keyed {
        match self {
            Self::Native(writer) => writer,
            Self::Remote(writer) => &mut **writer,
            Self::Adapted(adapter) => adapter,
        }
    }
}

/// One worker of a job. It writes its own keys, and reads everyone's through [`Worker::snapshot`].
pub struct Worker {
    engine: Engine,
    rank: usize,
    incarnation: u64,
    home: Home,
    cuts: Cuts,
    directory: Arc<Directory>,
    lifeline: Lifeline,
    /// Last, so that a successor starts only when all the rest is dropped. The daemon holds a
    /// remote worker's.
    _lease: Option<Lease>,
}

impl Worker {
    pub(crate) fn attach(identity: &Identity) -> Result<Self> {
        let (directory, rank) = (Arc::new(Directory::open(&identity.directory)?), identity.rank);
        if directory.is_stand_in() {
            return Self::attach_remotely(directory, identity);
        }
        let segment =
            JobSegment::find(&directory)?.ok_or_else(|| control::no_segment(&directory))?;
        let segment = Arc::new(segment);
        let (run, incarnation) = identity.check(&segment)?;
        let _lease = Some(segment.take_rank(rank)?);
        let lifeline = control::hold(&directory, rank, run, incarnation)?;
        // Again, since the daemon may have moved on while we waited for the rank.
        identity.check(&segment)?;
        segment.protect_arenas(Some(rank))?;
        let reader = Reader::new(segment.clone(), Role::Worker(rank));
        let engine = reader.join(rank)?;
        segment.announce(rank, engine.keyed().head())?;
        let (home, cuts) = (Home::Local(segment), Cuts::Local(reader));
        Ok(Self { engine, rank, incarnation, home, cuts, directory, lifeline, _lease })
    }

    fn attach_remotely(directory: Arc<Directory>, identity: &Identity) -> Result<Self> {
        let (remote, rank) = (RemoteRank::take(directory.clone(), identity)?, identity.rank);
        let (run, incarnation) = remote.run_and_incarnation();
        let lifeline = control::hold(&directory, rank, run, incarnation)?;
        let engine = remote.join()?;
        remote.announce(engine.keyed().head())?;
        let home = Home::Remote(Arc::new(remote));
        let cuts = Cuts::Remote(RemoteReader::new(directory.clone(), Some(rank)));
        Ok(Self { engine, rank, incarnation, home, cuts, directory, lifeline, _lease: None })
    }

    /// This worker's number, from 0.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// How many workers the job has.
    pub fn workers(&self) -> usize {
        self.home.workers()
    }

    /// 0 at this rank's first start, and larger after each restart.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// The number of this rank's last commit; 0 before its first.
    pub fn last_commit(&self) -> u64 {
        self.engine.keyed().head()
    }

    /// A copy of the last committed value of one of this worker's keys.
    pub fn get<T: for<'a> FromValue<'a>>(&self, key: &str) -> Result<Option<T>> {
        self.read(key, |value| value.to())?.transpose().map_err(|error| error.about_key(key))
    }

    /// Lends the last committed value of a key to `look`, without a copy.
    #[allow(unsafe_code)]
    pub fn read<R>(&self, key: &str, look: impl FnOnce(Value) -> R) -> Result<Option<R>> {
        self.check_lease()?;
        let Some(version) = self.engine.keyed().find(key.as_bytes())? else { return Ok(None) };
        let tag = Tag { kind: version.kind, detail: &version.detail };
        let bytes = match &self.engine {
            // SAFETY: only this worker writes the range, and not while it is borrowed here.
            Engine::Native(writer) => unsafe { writer.memory().lend(version.at, version.len) }?,
            other => &other.keyed().read(&version)?,
        };
        Ok(Some(look(Value { tag, bytes })))
    }

    /// The length in bytes of a key's last committed value, which is not read.
    pub fn size(&self, key: &str) -> Result<Option<u64>> {
        self.check_lease()?;
        Ok(self.engine.keyed().find(key.as_bytes())?.map(|version| version.len))
    }

    /// This worker's keys, in order.
    pub fn keys(&self) -> Vec<String> {
        let names = self.engine.keyed().names();
        let own = names.into_iter().filter(|name| shared::key_of(name).is_none());
        let mut keys: Vec<_> = own.map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        keys.sort_unstable();
        keys
    }

    /// Starts a commit of any number of changes.
    #[inline(always)]
    pub fn begin(&mut self) -> Commit<'_> {
        self.abandon();
        Commit::new(self)
    }

    /// Commits one value. Returns the commit's number.
    #[inline(always)]
    pub fn put(&mut self, key: &str, value: impl ToValue) -> Result<u64> {
        self.check_lease()?;
        let Engine::Native(writer) = &mut self.engine else { return self.put_slowly(key, value) };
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
    fn announced(&self, commit: u64) -> u64 {
        let _ = self.home.announce(self.rank, commit);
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
    pub fn patch(&mut self, key: &str, offset: u64, bytes: &[u8]) -> Result<u64> {
        self.begin().patch(key, offset, bytes).commit()
    }

    /// Commits the removal of one key. This works even when memory is full.
    pub fn delete(&mut self, key: &str) -> Result<u64> {
        self.begin().delete(key).commit()
    }

    /// Commits a key that every worker may write. The last write wins.
    pub fn put_shared(&mut self, key: &str, value: impl ToValue) -> Result<u64> {
        self.check_lease()?;
        let (ticket, keyed) = (self.home.ticket()?, self.engine.keyed_mut());
        let commit = value
            .with_value(|value| shared::put(keyed, key.as_bytes(), ticket, value.tag, value.bytes));
        self.conclude(key, commit)
    }

    /// All workers as they are now. Under the default protocol the time that this takes does not
    /// depend on the size of their state.
    pub fn snapshot(&mut self) -> Result<Cut> {
        self.check_lease()?;
        match &mut self.engine {
            Engine::Adapted(adapter) if self.home.workers_scan() => {
                Reader::cut_through(adapter.object(), self.home.workers())
            }
            _ => self.cuts.take(),
        }
    }

    /// Sleeps until another worker has committed after `since`. Returns false if `timeout` passed.
    pub fn wait_for_change(&self, since: &Cut, timeout: Option<Duration>) -> Result<bool> {
        self.check_lease()?;
        self.home.wait_for_change(since.workers().iter().map(State::commit), self.rank, timeout)
    }

    /// Returns once this worker's last commit is on disk, with the id of that checkpoint.
    pub fn checkpoint(&self) -> Result<u64> {
        self.check_lease()?;
        Ok(control::checkpoint(&self.directory, &Request::MakeDurable)?.id)
    }

    /// A number larger than any that a call by any worker returned before this one began, also
    /// across restarts and restores.
    pub fn timestamp(&self) -> Result<u64> {
        self.check_lease()?;
        self.home.timestamp()
    }

    #[inline(always)]
    fn check_lease(&self) -> Result<()> {
        if self.lifeline.is_ours() { Ok(()) } else { Err(Error::forked()) }
    }

    #[inline(always)]
    pub(crate) fn engine_mut(&mut self) -> Result<&mut Engine> {
        self.check_lease()?;
        Ok(&mut self.engine)
    }

    /// Fails unless what is staged for these keys is valid for its type.
    #[inline(never)]
    pub(crate) fn check_staged(&self, keys: BTreeSet<String>) -> Result<()> {
        self.check_lease()?;
        keys.iter()
            .try_for_each(|key| self.engine.check_staged(key).map_err(|error| error.about_key(key)))
    }

    #[inline(always)]
    pub(crate) fn publish(&mut self) -> Result<u64> {
        let commit = match self.engine_mut()? {
            Engine::Native(writer) => writer.commit(),
            other => other.keyed_mut().commit(),
        };
        let commit = commit.map_err(|error| self.explain(error))?;
        Ok(self.announced(commit))
    }

    #[inline(always)]
    pub(crate) fn abandon(&mut self) {
        // Aborting may give pages back, which a forked child must not do.
        match (&mut self.engine, self.lifeline.is_ours()) {
            (Engine::Native(writer), true) => writer.abort(),
            (other, true) => other.keyed_mut().abort(),
            (_, false) => {}
        }
    }

    #[cold]
    pub(crate) fn explain(&self, error: snapshot::Error) -> Error {
        self.home.explain(error)
    }
}

impl Identity {
    /// The run and the rank's incarnation, unless this process is left over from an earlier one.
    pub(crate) fn check(&self, segment: &JobSegment) -> Result<(u64, u64)> {
        let (rank, workers) = (self.rank, segment.workers());
        if rank >= workers {
            return Err(crate::host::no_rank(rank, workers));
        }
        let (run, incarnation) = (segment.run()?, segment.progress(rank)?.incarnation);
        if self.run.is_some_and(|own| own != run)
            || self.incarnation.is_some_and(|own| own != incarnation)
        {
            let message = format!(
                "this process is left over from an earlier start of rank {rank}, which is now in \
                 incarnation {incarnation} of run {run}: it should exit"
            );
            return Err(Error::new(ErrorKind::NotOwner, message));
        }
        Ok((run, incarnation))
    }
}
