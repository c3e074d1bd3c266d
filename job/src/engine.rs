//! The writer of a rank's keys, whichever protocol the job has and wherever its segment is.

use job_core::{JobSegment, Plan, Reader, Result};
use shm_registers::Mapped;
use shm_registers::fabric::Remote;
use snapshot::Snapshot;
use snapshot::keyed::Keyed;
use snapshot::keyed::adapter::Adapter;
use snapshot::stamped::Writer;

/// A rank's keys, through the job's protocol.
#[expect(clippy::large_enum_variant, reason = "the large one is the fast path")]
pub(crate) enum Engine {
    Native(Writer<Mapped>),
    Remote(Box<Writer<Remote>>),
    Adapted(Adapter<dyn Snapshot + Send>),
}

impl Engine {
    /// Recovers a rank whose lease the caller holds.
    pub(crate) fn recover(segment: &JobSegment, reader: &Reader, rank: usize) -> Result<Self> {
        match segment.plan {
            Plan::Stamped(layout) => {
                Ok(Self::Native(Writer::join(segment.memory.clone(), layout, rank)?))
            }
            Plan::Adapted(..) => reader.recover_adapter(rank).map(Self::Adapted),
        }
    }

    pub(crate) fn keyed(&self) -> &dyn Keyed {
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
