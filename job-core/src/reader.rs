//! Taking live cuts, and finding the seat for them.

use std::sync::Arc;
use std::time::Duration;

use shm_registers::Mapped;
use snapshot::Snapshot;
use snapshot::keyed::adapter::{Adapter, State};
use snapshot::stamped::{self, Layout};

use crate::source::{Copied, InPlace, Seat, Source};
use crate::{Error, ErrorKind, JobSegment, Plan, Result};

/// Under other protocols than `stamped` a seat is held only during a scan, so readers take turns.
const TURN_PATIENCE: Duration = Duration::from_secs(10);

/// Who reads, which decides the seat.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Daemon,
    Worker(usize),
    Tool,
}

pub struct Reader {
    segment: Arc<JobSegment>,
    role: Role,
    /// A seat whose lease is kept between cuts, which then need no system call.
    kept: Option<Seat>,
}

impl Reader {
    pub fn new(segment: Arc<JobSegment>, role: Role) -> Self {
        Self { segment, role, kept: None }
    }

    /// False once the segment has been removed, or in a forked child.
    pub fn is_current(&self) -> bool {
        let segment = self.segment.segment();
        segment.is_linked() && segment.leases().is_usable()
    }

    #[inline]
    pub fn cut(&mut self) -> Result<Arc<dyn Source>> {
        self.take(stamped::Cut::take)
    }

    /// The newest step that all ranks hold. In a job without steps it is the same as `cut`.
    pub fn cut_at_line(&mut self) -> Result<Arc<dyn Source>> {
        self.take(stamped::Cut::take_line)
    }

    /// See [`JobSegment::line`].
    pub fn line(&self) -> Result<Option<u64>> {
        self.segment.line()
    }

    #[inline(always)]
    fn take(
        &mut self,
        take: impl FnOnce(Mapped, Layout, usize) -> snapshot::Result<stamped::Cut<Mapped>>,
    ) -> Result<Arc<dyn Source>> {
        let Plan::Stamped(layout) = self.segment.plan else {
            return Ok(Arc::new(Copied(self.scan_in_turn()?)));
        };
        let seat = self.seat()?;
        let cut = take(self.segment.memory.clone(), layout, seat.number());
        let cut = cut.map_err(|error| self.segment.explain(error))?;
        // See `JobSegment::protect_arenas`.
        let writable = match self.role {
            Role::Daemon => 0..u64::MAX,
            Role::Worker(rank) => layout.arena(rank),
            Role::Tool => 0..0,
        };
        Ok(Arc::new(InPlace::new(cut, seat, writable)))
    }

    /// A cut through a worker's own handle.
    pub fn cut_through(object: &mut dyn Snapshot, workers: usize) -> Result<Arc<dyn Source>> {
        Ok(Arc::new(Copied(scan(object, workers)?)))
    }

    fn seat(&mut self) -> Result<Seat> {
        if let Some(kept) = &mut self.kept
            && kept.is_idle()
        {
            return Ok(kept.clone());
        }
        let workers = self.segment.workers();
        let readers = self.segment.setup().sizing.seats - 1;
        // Each starts its search where nobody else does.
        let (first, count) = match self.role {
            Role::Daemon => (None, 1),
            Role::Worker(rank) => (Some(2 * rank), readers),
            Role::Tool => (Some(2 * workers), readers),
        };
        for number in (0..count).map(|step| first.map_or(0, |first| 1 + (first + step) % readers)) {
            if let Some(lease) = self.segment.try_lease((workers + number) as u64)? {
                let seat = Seat::new(number, lease);
                // With few seats, an idle one that is kept could be the one that someone needs.
                if self.role == Role::Daemon || (self.role != Role::Tool && readers > 2 * workers) {
                    self.kept.get_or_insert_with(|| seat.clone());
                }
                return Ok(seat);
            }
        }
        let message = format!(
            "all {readers} seats for readers are taken: let go of a cut, or raise checkpointd run --readers"
        );
        Err(Error::new(ErrorKind::NoSeat, message))
    }

    /// Lets go of what killed readers held, so that writers can reuse its memory.
    pub fn free_dead_seats(segment: &JobSegment) -> Result<()> {
        let Plan::Stamped(layout) = &segment.plan else { return Ok(()) };
        for seat in 1..layout.seats() {
            if stamped::Cut::<Mapped>::is_seated(&segment.memory, layout, seat)?
                && let Some(_lease) = segment.try_lease((segment.workers() + seat) as u64)?
            {
                stamped::Cut::free_seat(&segment.memory, layout, seat)?;
            }
        }
        Ok(())
    }

    /// Under another protocol than `stamped`, recovers a rank whose lease the caller holds.
    pub fn recover_adapter(&self, rank: usize) -> Result<Adapter<dyn Snapshot + Send>> {
        let mut object = self.object(rank)?;
        let mut states = if self.segment.plan.workers_scan() {
            scan(&mut *object, self.segment.workers())?
        } else {
            self.scan_in_turn()?
        };
        Ok(self.adapter(object, rank, states.swap_remove(rank)))
    }

    pub fn adapter(
        &self,
        object: Box<dyn Snapshot + Send>,
        rank: usize,
        state: State,
    ) -> Adapter<dyn Snapshot + Send> {
        Adapter::new(object, rank, self.segment.setup().sizing.worker_bytes as usize, state)
    }

    pub fn object(&self, process: usize) -> Result<Box<dyn Snapshot + Send>> {
        let Plan::Adapted(protocol, shape) = &self.segment.plan else {
            unreachable!("stamped is native")
        };
        Ok(protocol.join_mapped(self.segment.memory.clone(), *shape, process)?)
    }

    pub fn scan_in_turn(&self) -> Result<Vec<State>> {
        let first = self.segment.workers() as u64;
        let seats = self.segment.setup().sizing.seats as u64;
        let slots = if self.role == Role::Daemon || seats == 1 {
            first..first + 1
        } else {
            first + 1..first + seats
        };
        let (process, _lease) = self.segment.await_lease(slots, TURN_PATIENCE)?.map_err(|holder| {
            let message = format!("another reader ({holder}) has kept its turn for {TURN_PATIENCE:?}: it may be stopped");
            Error::new(ErrorKind::NoSeat, message)
        })?;
        let mut object = self.object(process as usize)?;
        scan(&mut *object, self.segment.workers())
    }
}

fn scan(object: &mut dyn Snapshot, workers: usize) -> Result<Vec<State>> {
    let mut view = vec![Vec::new(); workers];
    object.scan(&mut view)?;
    view.into_iter().map(|encoded| Ok(State::decode(encoded)?)).collect()
}
