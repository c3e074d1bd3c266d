//! What can be explored.

use snapshot::catalogue::{Progress, Steps};
use snapshot::{Protocol, Shape, Snapshot};

use super::probe::Probe;

/// Something to explore: a [`Protocol`], or anything else that can pose as a snapshot object.
pub trait Subject {
    fn footprint(&self, shape: Shape) -> snapshot::Result<u64>;

    fn init(&self, _memory: &Probe, _shape: Shape) -> snapshot::Result<()> {
        Ok(())
    }

    fn join(
        &self,
        memory: Probe,
        shape: Shape,
        process: usize,
    ) -> snapshot::Result<Box<dyn Snapshot>>;

    /// The steps that its operations may take, and when.
    fn promise(&self, _shape: Shape) -> Option<(Steps, Progress)> {
        None
    }
}

impl Subject for Protocol {
    fn footprint(&self, shape: Shape) -> snapshot::Result<u64> {
        self.footprint(shape)
    }

    fn init(&self, memory: &Probe, shape: Shape) -> snapshot::Result<()> {
        self.init(memory, shape)
    }

    fn join(
        &self,
        memory: Probe,
        shape: Shape,
        process: usize,
    ) -> snapshot::Result<Box<dyn Snapshot>> {
        self.join(memory, shape, process)
    }

    fn promise(&self, shape: Shape) -> Option<(Steps, Progress)> {
        Some((self.bounds(shape).ok()?, self.facts().progress))
    }
}
