//! A worker's hold on a rank whose segment is on another host.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use job_core::control::Opening;
use job_core::session::{Grant, WriterAsks};
use job_core::{Directory, Identity, Plan};
use shm_registers::fabric::{self, Answer, Call, Control, Remote};
use shm_registers::{Fault, Memory};
use snapshot::keyed::adapter::{Adapter, State};
use snapshot::stamped::Writer;

use super::RemoteReader;
use super::session::Session;
use crate::engine::Engine;
use crate::{Error, ErrorKind, Result};

pub(crate) struct RemoteRank {
    session: Arc<Session>,
    directory: Arc<Directory>,
    rank: usize,
    grant: Grant,
    pub(crate) plan: Plan,
    /// A wait takes a session to itself, so that it delays no other thread.
    idle_waiters: Mutex<Vec<RemoteReader>>,
}

impl RemoteRank {
    /// Returns once the daemon holds the rank for this process.
    pub(crate) fn take(directory: Arc<Directory>, identity: &Identity) -> Result<Self> {
        fabric::load()?;
        let Identity { rank, run, incarnation, .. } = *identity;
        let (session, grant): (_, Grant) =
            Session::open(&directory, Opening::Writer { rank, run, incarnation })?;
        let plan = grant.sizing.plan()?;
        let idle_waiters = Mutex::default();
        Ok(Self { session: Arc::new(session), directory, rank, grant, plan, idle_waiters })
    }

    pub(crate) fn run_and_incarnation(&self) -> (u64, u64) {
        (self.grant.run, self.grant.incarnation)
    }

    pub(crate) fn workers(&self) -> usize {
        self.grant.sizing.workers
    }

    /// Connects to the segment and recovers the rank.
    pub(crate) fn join(&self) -> Result<Engine> {
        let memory = Remote::open(&self.grant.target, self.session.clone(), self.grant.patience)?;
        let engine = match &self.plan {
            Plan::Stamped(layout) => {
                Writer::join(memory, *layout, self.rank).map(|it| Engine::Remote(Box::new(it)))
            }
            Plan::Adapted(protocol, shape) => {
                // Not every protocol's recovery touches the memory.
                let object = (memory.load_many(0, &mut [0]).map_err(Into::into))
                    .and_then(|()| protocol.join_remote(memory, *shape, self.rank));
                match object {
                    Ok(object) => State::decode(self.session.ask_bulk(&WriterAsks::OwnState)?)
                        .map(|state| Adapter::new(object, self.rank, shape.value_bytes, state))
                        .map(Engine::Adapted),
                    Err(error) => Err(error),
                }
            }
        };
        engine.map_err(|error| match error {
            snapshot::Error::Memory(Fault::CutOff) => Error::new(
                ErrorKind::NoDaemon,
                "cannot reach the segment through libfabric, which uses other ports than --listen: \
                 check that no firewall blocks them",
            ),
            other => self.explain(other),
        })
    }

    pub(crate) fn announce(&self, commit: u64) -> Result<()> {
        match self.plan {
            Plan::Stamped(_) => Ok(()),
            Plan::Adapted(..) => self.session.ask(&WriterAsks::Announce(commit)),
        }
    }

    pub(crate) fn ticket(&self) -> Result<u64> {
        self.session.ask(&WriterAsks::Ticket)
    }

    pub(crate) fn timestamp(&self) -> Result<u64> {
        self.session.ask(&WriterAsks::Timestamp)
    }

    pub(crate) fn wait_for_change(&self, since: &[u64], timeout: Option<Duration>) -> Result<bool> {
        let began = Instant::now();
        let timeout = timeout.unwrap_or(Duration::MAX);
        let idle = self.idle_waiters().pop();
        let mut waiter =
            idle.unwrap_or_else(|| RemoteReader::new(self.directory.clone(), Some(self.rank)));
        loop {
            let changed = waiter.wait(since, timeout.saturating_sub(began.elapsed()))?;
            if changed || began.elapsed() >= timeout {
                self.idle_waiters().push(waiter);
                return Ok(changed);
            }
        }
    }

    /// False in a forked child.
    pub(crate) fn is_ours(&self) -> bool {
        self.session.is_ours()
    }

    pub(crate) fn explain(&self, error: snapshot::Error) -> Error {
        match error {
            snapshot::Error::Memory(Fault::Full) => Error::new(
                ErrorKind::Full,
                format!("on the daemon's host, {}", self.grant.when_full),
            ),
            other => other.into(),
        }
    }

    fn idle_waiters(&self) -> MutexGuard<'_, Vec<RemoteReader>> {
        self.idle_waiters.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Control for Session {
    fn call(&self, call: Call) -> Result<Answer, Fault> {
        self.ask(&WriterAsks::Target(call)).or(Err(Fault::CutOff))
    }

    fn hang_up(&self) {
        self.end();
    }
}
