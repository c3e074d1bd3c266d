//! A process's handle on its rank.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use job_core::control;
use job_core::{Directory, Identity, JobSegment, Reader, Role};
use shm_registers::Lease;
use snapshot::keyed::{Tag, Version, reserved, shared};

use crate::access::{Access, Cuts};
use crate::carrying::Carrying;
use crate::engine::Engine;
use crate::remote::{RemoteRank, RemoteReader};
use crate::tether::Tether;
use crate::{Cut, Error, FromValue, Result, State, Value};

/// One worker of a job. It writes its own keys, and reads everyone's through [`Worker::snapshot`].
pub struct Worker {
    pub(crate) engine: Engine,
    pub(crate) rank: usize,
    incarnation: u64,
    pub(crate) daemon_knows_steps: bool,
    pub(crate) access: Access,
    pub(crate) cuts: Cuts,
    pub(crate) carrying: Carrying,
    pub(crate) directory: Arc<Directory>,
    pub(crate) lifeline: Tether,
    /// Last, so that a successor starts only when all the rest is dropped. The daemon holds a
    /// remote worker's.
    _lease: Option<Lease>,
}

impl Worker {
    pub(crate) fn attach(identity: &Identity) -> Result<Self> {
        let directory = Arc::new(Directory::open(&identity.directory)?);
        if directory.is_stand_in() {
            return Self::attach_remotely(directory, identity);
        }
        Self::attach_locally(directory, identity, true)
    }

    pub(crate) fn attach_locally(
        directory: Arc<Directory>,
        identity: &Identity,
        dies_with_daemon: bool,
    ) -> Result<Self> {
        let rank = identity.rank;
        let segment =
            JobSegment::find(&directory)?.ok_or_else(|| control::no_segment(&directory))?;
        let segment = Arc::new(segment);
        let (run, incarnation) = segment.check_is_current(identity)?;
        let _lease = Some(segment.take_rank(rank)?);
        let hold = || control::hold(&directory, rank, run, incarnation);
        let lifeline = Tether::new(dies_with_daemon.then(hold).transpose()?);
        // Again, since the daemon may have moved on while we waited for the rank.
        segment.check_is_current(identity)?;
        segment.protect_arenas(Some(rank))?;
        let reader = Reader::new(segment.clone(), Role::Worker(rank));
        let engine = Engine::recover(&segment, &reader, rank)?;
        segment.announce(rank, engine.keyed().head())?;
        let daemon_knows_steps = segment.daemon_knows_steps()?;
        let access = Access::Local(segment);
        let cuts = Cuts::Local(reader);
        Ok(Self {
            engine,
            rank,
            incarnation,
            daemon_knows_steps,
            access,
            cuts,
            carrying: Carrying::default(),
            directory,
            lifeline,
            _lease,
        })
    }

    fn attach_remotely(directory: Arc<Directory>, identity: &Identity) -> Result<Self> {
        let remote = RemoteRank::take(directory.clone(), identity)?;
        let rank = identity.rank;
        let (run, incarnation) = remote.run_and_incarnation();
        let lifeline = Tether::new(Some(control::hold(&directory, rank, run, incarnation)?));
        let engine = remote.join()?;
        remote.announce(engine.keyed().head())?;
        let access = Access::Remote(Arc::new(remote));
        let cuts = Cuts::Remote(RemoteReader::new(directory.clone(), Some(rank)));
        Ok(Self {
            engine,
            rank,
            incarnation,
            daemon_knows_steps: false,
            access,
            cuts,
            carrying: Carrying::default(),
            directory,
            lifeline,
            _lease: None,
        })
    }

    /// Under another launcher, leaves the job as dropping does, and reports a last checkpoint that
    /// fails. Later commits are not saved.
    #[doc(hidden)]
    pub fn leave(&self) -> Result<()> {
        self.lifeline.presence.as_ref().map_or(Ok(()), |presence| presence.leave())
    }

    /// This worker's number, from 0.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// How many workers the job has.
    pub fn workers(&self) -> usize {
        self.access.workers()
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
    ///
    /// # Errors
    /// `Type` if the value is not a `T`.
    pub fn get<T: for<'a> FromValue<'a>>(&self, key: &str) -> Result<Option<T>> {
        self.read(key, |value| value.to())?.transpose().map_err(|error| error.about_key(key))
    }

    /// Lends the last committed value of a key to `look`, without a copy.
    ///
    /// # Errors
    /// Only those of [any call](crate#errors).
    pub fn read<R>(&self, key: &str, look: impl FnOnce(Value) -> R) -> Result<Option<R>> {
        self.read_named(key.as_bytes(), look)
    }

    /// As [`Worker::get`], of a key that users never see.
    #[doc(hidden)]
    pub fn get_reserved<T: for<'a> FromValue<'a>>(&self, key: &str) -> Result<Option<T>> {
        self.read_named(&reserved::name(key), |value| value.to())?.transpose()
    }

    fn read_named<R>(&self, name: &[u8], look: impl FnOnce(Value) -> R) -> Result<Option<R>> {
        self.check_lease()?;
        let Some(version) = self.engine.keyed().find(name)? else { return Ok(None) };
        let tag = Tag { kind: version.kind, detail: &version.detail };
        Ok(Some(look(Value { tag, bytes: &self.bytes_of(&version)? })))
    }

    pub(crate) fn own_bytes(&self, key: &str) -> Result<Option<Cow<'_, [u8]>>> {
        self.check_lease()?;
        let version = self.engine.keyed().find(key.as_bytes())?;
        version.map(|version| self.bytes_of(&version)).transpose()
    }

    #[allow(unsafe_code)]
    #[inline]
    fn bytes_of(&self, version: &Version) -> Result<Cow<'_, [u8]>> {
        Ok(match &self.engine {
            Engine::Native(writer) => {
                // SAFETY: only this worker writes the range, and not while it is borrowed here.
                unsafe { writer.memory().lend(version.at, version.len) }?.into()
            }
            other => other.keyed().read(version)?.into(),
        })
    }

    /// The length in bytes of a key's last committed value, which is not read.
    ///
    /// # Errors
    /// Only those of [any call](crate#errors).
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

    /// All workers as they are now. Under the default protocol the time that this takes does not
    /// depend on the size of their state.
    ///
    /// # Errors
    /// `NoSeat` if too many cuts are held at once.
    pub fn snapshot(&mut self) -> Result<Cut> {
        self.check_lease()?;
        match &mut self.engine {
            Engine::Adapted(adapter) if self.access.workers_scan() => {
                Reader::cut_through(adapter.object(), self.access.workers()).map(Cut::new)
            }
            _ => self.cuts.take(),
        }
    }

    /// Sleeps until another worker has committed after `since`. Returns false if `timeout` passed.
    ///
    /// # Errors
    /// Only those of [any call](crate#errors).
    pub fn wait_for_change(&self, since: &Cut, timeout: Option<Duration>) -> Result<bool> {
        self.check_lease()?;
        self.access.wait_for_change(since.workers().iter().map(State::commit), self.rank, timeout)
    }

    /// A number larger than any that a call by any worker returned before this one began, also
    /// across restarts and restores.
    ///
    /// # Errors
    /// `Invalid` after 2^44 calls in one run.
    pub fn timestamp(&self) -> Result<u64> {
        self.check_lease()?;
        self.access.timestamp()
    }

    #[inline(always)]
    pub(crate) fn check_lease(&self) -> Result<()> {
        if self.lifeline.is_ours() { Ok(()) } else { Err(Error::forked()) }
    }

    #[cold]
    pub(crate) fn explain(&self, error: snapshot::Error) -> Error {
        self.access.explain(error)
    }
}
