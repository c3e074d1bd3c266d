//! The one-shot snapshot from one lattice agreement: Attiya, Herlihy and Rachman, as in section 4
//! of Fich's survey. One writer for each component, and one operation for each process.
//!
//! A scan collects, proposes that view, and returns its output. An update writes and then scans, so
//! that no view can have a later update without this one. `lattice-inoue` repeats this in rounds.
//!
//! **Linearization.** The outputs form a chain. Scans are in its order, and an update goes before
//! the first output that has it.
//!
//! **Steps.** One write, a collect and a proposal: O(n).
//!
//! **A kill** may leave a write without its scan, which the successor makes up for. A second scan
//! would propose the first one's stale view, so a scan too begins with a write, which marks it.

use shm_registers::Memory;
use shm_registers::registers::{Port, Space, Wide};

use crate::agreement::Agreement;
use crate::algorithm::{Algorithm, Facts, Handle, Role, Steps};
use crate::asynchronous::View;
use crate::error::refuse;
use crate::{Result, Shape, Snapshot, record};

const FACTS: Facts =
    Facts { name: "a one-shot snapshot", writers: Role::Single, ..Facts::WAIT_FREE };
/// Nobody ends it.
const ROUND: u64 = 1;

// The tag of a process's register.
const UNUSED: u64 = 0;
const UPDATED: u64 = 1;
const SCANNED: u64 = 2;

/// One process's handle on a wait-free snapshot object for one operation by each process.
///
/// Process `i` updates component `i`, or scans. Any further operation is refused, also if a killed
/// predecessor began the first.
pub struct OneShot<M>(Handle<M, OneShotRegisters>);

impl<M: Memory> OneShot<M> {
    /// The bytes of zeroed, committed memory that the object takes.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`](crate::Error::Refused) if the shape is too large, or has more components
    /// than processes.
    pub fn footprint(shape: Shape) -> Result<u64> {
        Ok(OneShotRegisters::lay_out(shape)?.1)
    }

    /// Takes over a process's slot, and finishes an update that its last holder left. The caller
    /// sees to it that this holder is gone.
    ///
    /// # Errors
    ///
    /// Those of [`OneShot::footprint`], and [`Error::Refused`](crate::Error::Refused) if there is no
    /// such process or the memory is too small. Recovery can fail as an update does.
    pub fn join(memory: M, shape: Shape, process: usize) -> Result<Self> {
        let (registers, needed) = OneShotRegisters::lay_out(shape)?;
        let size = memory.size();
        if size < needed {
            return refuse(format!(
                "{} needs {needed} bytes for {shape}, and was given {size}",
                FACTS.name
            ));
        }
        Handle::join(registers, Port { memory, process }, shape, &FACTS).map(Self)
    }
}

impl<M: Memory> Snapshot for OneShot<M> {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()> {
        self.0.update(component, value)
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        self.0.scan(view)
    }
}

struct OneShotRegisters {
    shape: Shape,
    /// For each process, the tag of its operation and an update's value.
    operations: Wide,
    agreement: Agreement,
    is_used: bool,
}

impl OneShotRegisters {
    fn lay_out(shape: Shape) -> Result<(Self, u64)> {
        shape.check()?;
        let Shape { processes: n, components: m, value_bytes } = shape;
        if n < m {
            return refuse(format!(
                "{} cannot have {shape}: give it at least as many processes as components",
                FACTS.name
            ));
        }
        let mut space = Space::default();
        let operations = Wide::compact(&mut space, n, record::room(1, value_bytes), n);
        let agreement = Agreement::new(&mut space, n, View::room(shape));
        let Some(size) = space.size() else {
            return refuse(format!(
                "{} cannot fit {shape} in memory: choose a smaller shape",
                FACTS.name
            ));
        };
        Ok((Self { shape, operations, agreement, is_used: false }, size))
    }

    fn begin(&mut self, me: &Port<impl Memory>, tag: u64, value: &[u8]) -> Result<()> {
        if self.is_used {
            return refuse(format!(
                "process {} has made its one operation: for more, use a protocol of the catalogue",
                me.process
            ));
        }
        self.is_used = true;
        Ok(self.operations.write(me, me.process, &record::one(tag, value))?)
    }

    fn collect_and_agree(&self, me: &Port<impl Memory>) -> Result<View> {
        let mut view = View::new(self.shape.components);
        let mut bytes = Vec::new();
        for component in 0..self.shape.components {
            self.operations.read(me, component, &mut bytes)?;
            if let (UPDATED, value) = record::first(&bytes)? {
                view.set(component, UPDATED, value);
            }
        }
        let mut output = View::new(self.shape.components);
        self.agreement.propose(me, ROUND, &view.encode(), |input| output.join(input))?;
        Ok(output)
    }
}

impl<M: Memory> Algorithm<M> for OneShotRegisters {
    fn bounds(&self) -> Steps {
        let steps = 1 + self.shape.components as u64 + self.agreement.most_steps();
        Steps { update: steps, scan: steps }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        let mut bytes = Vec::new();
        self.operations.read(me, me.process, &mut bytes)?;
        let (tag, _) = record::first(&bytes)?;
        self.is_used = tag != UNUSED;
        if tag == UPDATED {
            self.collect_and_agree(me)?;
        }
        Ok(())
    }

    fn update(&mut self, me: &Port<M>, _: usize, value: &[u8]) -> Result<()> {
        self.begin(me, UPDATED, value)?;
        self.collect_and_agree(me)?;
        Ok(())
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.begin(me, SCANNED, &[])?;
        self.collect_and_agree(me)?.copy_to(view);
        Ok(())
    }
}
