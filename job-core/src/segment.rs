//! A job's segment: a few words of our own, and then the protocol's memory.
//!
//! ```text
//! 0      run, token[2], run with steps  written by the daemon
//! 64     bell                           rung by every commit
//! 128    tickets of shared keys
//! 192    time stamps
//! 256    length and CRC-32 of the setup, then the setup in bincode
//! 8192   a line for each rank:          incarnation, finished, commit (not under stamped)
//! 2 MiB  the protocol
//! ```

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::time::{Duration, Instant};

use bincode::config::standard;
use shm_registers::{
    Bell, Fault, LINE, Lease, Mapped, Memory, OsServices, Place, Segment, SegmentError, WORD,
};

use crate::directory::{describe_holder, has_daemon};
use crate::setup::{ALIGN, Plan};
use crate::{Directory, Identity, Record, Setup, no_rank};
use crate::{Error, ErrorKind, Result};

const RUN: u64 = 0;
const TOKENS: u64 = WORD;
/// The last run whose daemon knew of steps. An older one would restart ranks apart.
const RUN_WITH_STEPS: u64 = 3 * WORD;
const BELL: Bell = Bell(LINE);
const TICKETS: u64 = 2 * LINE;
const TIMESTAMPS: u64 = 3 * LINE;
const SETUP: u64 = 4 * LINE;
const RANKS: u64 = 8192;
const MAX_SETUP: usize = (RANKS - SETUP - WORD) as usize;

/// Tickets and time stamps count in these bits, below the run number.
const COUNT_BITS: u32 = 44;
/// Not a value that a scribble is likely to leave, since it would end the rank for good.
const FINISHED: u64 = u64::from_le_bytes(*b"finished");
/// Ranks hold the leases from 0, and seats the ones after them.
const DAEMON_LEASE: u64 = 1 << 32;
/// A killed predecessor may need a moment to go, and a script may run two `ctl put` at once.
const RANK_PATIENCE: Duration = Duration::from_secs(2);

/// What the daemon records about a rank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub incarnation: u64,
    pub finished: bool,
}

pub struct JobSegment {
    header: Mapped,
    pub plan: Plan,
    pub memory: Mapped,
    segment: Segment,
    setup: Setup,
}

impl JobSegment {
    /// Makes a segment that belongs to no run yet: see [`JobSegment::begin_run`].
    pub fn create(place: &Place, setup: Setup) -> Result<Self> {
        let segment = Segment::create(place, ALIGN + setup.sizing.plan()?.size()?)?;
        let created = Self::assemble(segment, setup).and_then(|created| {
            created.init().map_err(|error| created.explain(error))?;
            Ok(created)
        });
        created.inspect_err(|_| drop(place.remove()))
    }

    fn init(&self) -> snapshot::Result<()> {
        self.header.commit_pages(0, RANKS + self.workers() as u64 * LINE)?;
        match &self.plan {
            Plan::Stamped(layout) => layout.init(&self.memory)?,
            Plan::Adapted(protocol, shape) => {
                self.memory.commit_pages(0, self.memory.size())?;
                protocol.init(&self.memory, *shape)?;
            }
        }
        let setup = bincode::serde::encode_to_vec(&self.setup, standard()).expect("plain data");
        assert!(setup.len() <= MAX_SETUP, "a path has at most 4096 bytes");
        self.header.write(SETUP + WORD, &setup)?;
        Ok(self.header.store(
            SETUP,
            (setup.len() as u64) << 32 | u64::from(crc32fast::hash(&setup)),
            Release,
        )?)
    }

    /// Opens any job's segment.
    pub fn open(place: &Place) -> Result<Self> {
        Self::read_setup(Segment::open(place)?)
    }

    /// See [`Segment::open_without_lease_file`].
    pub fn open_without_lease_file(place: &Place) -> Result<Self> {
        Self::read_setup(Segment::open_without_lease_file(place)?)
    }

    fn read_setup(segment: Segment) -> Result<Self> {
        let path = segment.place().path();
        let damaged = || Error::from(SegmentError::NoHeader(path.clone()));
        let memory = segment.memory();
        // Its creator may have died before committing this page, and the mount may be full.
        memory.commit_pages(SETUP, WORD).map_err(|_| damaged())?;
        let seal = memory.load(SETUP, Acquire).map_err(|_| damaged())?;
        let mut setup = vec![0; ((seal >> 32) as usize).min(MAX_SETUP)];
        memory.read(SETUP + WORD, &mut setup).map_err(|_| damaged())?;
        match bincode::serde::decode_from_slice(
            &setup,
            standard().with_limit::<{ 2 * MAX_SETUP }>(),
        ) {
            Ok((decoded, _)) if crc32fast::hash(&setup) == seal as u32 => {
                Self::assemble(segment, decoded)
            }
            _ => Err(damaged()),
        }
    }

    fn assemble(segment: Segment, setup: Setup) -> Result<Self> {
        let plan = setup.sizing.plan()?;
        let all = segment.memory();
        if all.page_size() > ALIGN {
            let message = "--segment-dir has pages of over 2 MiB: mount hugetlbfs with pagesize=2M";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let header = all.window(0, ALIGN)?;
        let memory = all.window(ALIGN, plan.size()?)?;
        Ok(Self { header, plan, memory, segment, setup })
    }

    pub fn is_trusted_by(&self, directory: &Directory) -> bool {
        self.segment.metadata().is_ok_and(|file| directory.trusts(file.uid()))
    }

    /// Whether it has been handed to the run that `record` describes.
    pub fn is_run_of(&self, record: &Record) -> Result<bool> {
        let token = self.header.load(token_at(record.run), Acquire)?;
        Ok(token == record.token && token != 0)
    }

    /// In doubt, it has.
    pub fn has_commits(&self) -> bool {
        (0..self.workers()).any(|rank| !matches!(self.latest_commit(rank), Ok(0)))
    }

    /// Hands the segment to a new run. It holds both runs' tokens while the record is replaced, so
    /// whichever record a kill leaves, that record matches.
    pub fn begin_run(&self, directory: &Directory, record: &Record) -> Result<()> {
        if record.run >= 1 << (63 - COUNT_BITS) {
            let message =
                "this directory has been started 524,287 times, which is the limit: use another";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        self.header.store(token_at(record.run), record.token, SeqCst)?;
        directory.write_record(record)?;
        self.header.store(token_at(record.run + 1), 0, SeqCst)?;
        for counter in [TICKETS, TIMESTAMPS] {
            self.header.store(counter, record.run << COUNT_BITS, SeqCst)?;
        }
        self.header.store(RUN_WITH_STEPS, record.run, SeqCst)?;
        Ok(self.header.store(RUN, record.run, SeqCst)?)
    }

    pub fn daemon_knows_steps(&self) -> Result<bool> {
        Ok(self.header.load(RUN_WITH_STEPS, SeqCst)? == self.run()?)
    }

    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Root can open the segments of others too.
    pub fn is_this_users(&self) -> bool {
        self.segment.metadata().is_ok_and(|file| file.uid() == nix::unistd::geteuid().as_raw())
    }

    pub fn workers(&self) -> usize {
        self.setup.sizing.workers
    }

    pub fn run(&self) -> Result<u64> {
        Ok(self.header.load(RUN, SeqCst)?)
    }

    /// The memory that the segment takes.
    pub fn resident_bytes(&self) -> Option<u64> {
        self.segment.metadata().ok().map(|file| file.blocks() * 512)
    }

    pub fn progress(&self, rank: usize) -> Result<Progress> {
        let incarnation = self.header.load(rank_at(rank), SeqCst)?;
        Ok(Progress {
            incarnation,
            finished: self.header.load(rank_at(rank) + WORD, SeqCst)? == FINISHED,
        })
    }

    pub fn all_progress(&self) -> Result<Vec<Progress>> {
        (0..self.workers()).map(|rank| self.progress(rank)).collect()
    }

    pub fn set_progress(&self, rank: usize, progress: Progress) -> Result<()> {
        self.header.store(rank_at(rank), progress.incarnation, SeqCst)?;
        Ok(self.header.store(
            rank_at(rank) + WORD,
            if progress.finished { FINISHED } else { 0 },
            SeqCst,
        )?)
    }

    /// A rank's latest commit number, outside any cut.
    pub fn latest_commit(&self, rank: usize) -> Result<u64> {
        Ok(match &self.plan {
            Plan::Stamped(layout) => layout.latest_commit(&self.memory, rank)?,
            Plan::Adapted(..) => self.header.load(rank_at(rank) + 2 * WORD, SeqCst)?,
        })
    }

    /// Tells whoever waits for a change that `commit` is the rank's latest.
    #[inline(always)]
    pub fn announce(&self, rank: usize, commit: u64) -> Result<()> {
        if matches!(self.plan, Plan::Adapted(..)) {
            self.header.store(rank_at(rank) + 2 * WORD, commit, SeqCst)?;
        }
        Ok(BELL.ring(&self.header)?)
    }

    pub fn wait_for_change(
        &self,
        since: impl Iterator<Item = u64> + Clone,
        own_rank: usize,
        timeout: Option<Duration>,
    ) -> Result<bool> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let changed = || {
            for (rank, seen) in since.clone().enumerate().take(self.workers()) {
                if rank != own_rank && self.latest_commit(rank)? > seen {
                    return Ok::<_, Error>(true);
                }
            }
            Ok(false)
        };
        // The first look leaves the bell alone: arming it costs some writer a system call.
        while !changed()? {
            let left = deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            if left.is_zero() {
                return Ok(false);
            }
            BELL.wait(&self.header, left, changed)?;
        }
        Ok(true)
    }

    pub fn ticket(&self) -> Result<u64> {
        self.next(TICKETS, "writes of shared keys")
    }

    pub fn timestamp(&self) -> Result<u64> {
        self.next(TIMESTAMPS, "time stamps")
    }

    fn next(&self, counter: u64, what: &str) -> Result<u64> {
        let number = self.header.fetch_add(counter, 1)?;
        if number >> COUNT_BITS != self.run()? {
            let message =
                format!("one run has at most 2^{COUNT_BITS} {what}: stop the job and resume it");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(number)
    }

    /// Maps all arenas but `own_rank`'s read-only, so that a stray pointer cannot damage them.
    pub fn protect_arenas(&self, own_rank: Option<usize>) -> Result<()> {
        let Plan::Stamped(layout) = &self.plan else { return Ok(()) };
        let own = own_rank.map_or(layout.size()..layout.size(), |rank| layout.arena(rank));
        [layout.arena(0).start..own.start, own.end..layout.size()]
            .into_iter()
            .filter(|others| !others.is_empty())
            .try_for_each(|others| {
                self.memory.forbid_writes(others.start, others.end - others.start)
            })
            .map_err(Error::io("protect", &self.segment.place().path()))
    }

    pub fn try_lease(&self, number: u64) -> Result<Option<Lease>> {
        let taken = self.segment.leases().try_take(number);
        taken.map_err(|cause| Error::io("take a lease on", &self.segment.place().path())(cause))
    }

    /// Takes one of `numbers`, waiting up to `patience`. Otherwise says who holds the first.
    pub fn await_lease(
        &self,
        numbers: std::ops::Range<u64>,
        patience: Duration,
    ) -> Result<Result<(u64, Lease), String>> {
        let start = Instant::now();
        let mut pause = Duration::from_micros(20);
        loop {
            for number in numbers.clone() {
                if let Some(lease) = self.try_lease(number)? {
                    return Ok(Ok((number, lease)));
                }
            }
            if start.elapsed() >= patience
                && let Ok(Some(pid)) = self.segment.leases().holder(numbers.start)
            {
                return Ok(Err(describe_holder(pid)));
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(2));
        }
    }

    /// The run and the rank's incarnation, unless the process is left over from an earlier one.
    pub fn check_is_current(&self, identity: &Identity) -> Result<(u64, u64)> {
        let rank = identity.rank;
        let workers = self.workers();
        if rank >= workers {
            return Err(no_rank(rank, workers));
        }
        let run = self.run()?;
        let incarnation = self.progress(rank)?.incarnation;
        if identity.run.is_some_and(|own| own != run)
            || identity.incarnation.is_some_and(|own| own != incarnation)
        {
            let message = format!(
                "this process is left over from an earlier start of rank {rank}, which is now in \
                 incarnation {incarnation} of run {run}: it should exit"
            );
            return Err(Error::new(ErrorKind::NotOwner, message));
        }
        Ok((run, incarnation))
    }

    pub fn take_rank(&self, rank: usize) -> Result<Lease> {
        let rank = rank as u64;
        let taken = self.await_lease(rank..rank + 1, RANK_PATIENCE)?.map_err(|holder| {
            let message = format!(
                "rank {rank} has a worker already ({holder}): attach once, and share that handle"
            );
            Error::new(ErrorKind::NotOwner, message)
        });
        Ok(taken?.1)
    }

    /// Marks the segment as in use by a daemon, or by `ctl clean`.
    pub fn claim(&self) -> Result<Lease> {
        self.try_lease(DAEMON_LEASE)?
            .ok_or_else(|| has_daemon(&self.setup.directory(), self.daemon().unwrap_or(0)))
    }

    /// The pid of whoever can commit as a rank: 0 if it is in a namespace that we cannot see.
    pub fn writer(&self, rank: usize) -> Option<u32> {
        self.segment.leases().holder(rank as u64).unwrap_or_default()
    }

    /// The pid of whoever has claimed the segment.
    pub fn daemon(&self) -> Option<u32> {
        self.segment.leases().holder(DAEMON_LEASE).unwrap_or_default()
    }

    #[cold]
    pub fn explain(&self, error: snapshot::Error) -> Error {
        match error {
            snapshot::Error::Memory(Fault::Full) => Error::full(&self.segment.place().path()),
            other => other.into(),
        }
    }
}

fn token_at(run: u64) -> u64 {
    TOKENS + run % 2 * WORD
}

fn rank_at(rank: usize) -> u64 {
    RANKS + rank as u64 * LINE
}
