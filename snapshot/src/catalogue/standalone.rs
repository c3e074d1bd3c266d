//! An object with a segment to itself, for programs that want a snapshot and no job.
//!
//! The segment starts with a label: a word with its length, stored last, and then the protocol and
//! the shape as text. Process `p` is whoever holds lease `p`.
//!
//! This is the one place where the crate itself creates a segment or takes a lease.

use std::sync::atomic::Ordering::{Acquire, Release};

use shm_registers::{Lease, Mapped, Memory, OsServices, Place, Segment, WORD};

use super::protocol::Protocol;
use crate::error::refuse;
use crate::{Error, Result, Shape, Snapshot};

const LABEL_BYTES: u64 = 256;

impl Protocol {
    /// Creates a segment that holds one object. It stays until [`Place::remove`].
    ///
    /// ```
    /// use shm_registers::{Place, Segment};
    /// use snapshot::{Protocol, Shape};
    ///
    /// let place = Place::Named(format!("snapshot-example-{}", std::process::id()));
    /// let protocol: Protocol = "afek".parse()?;
    /// let shape = Shape { processes: 2, components: 2, value_bytes: 64 };
    /// protocol.create(&place, shape)?;
    ///
    /// // In any process:
    /// let segment = Segment::open(&place)?;
    /// # place.remove()?;
    /// let mut object = protocol.attach(&segment, shape, 0)?;
    /// object.update(1, b"hello")?;
    /// let mut view = vec![Vec::new(); 2];
    /// object.scan(&mut view)?;
    /// assert_eq!(view, [&b""[..], b"hello"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`Protocol::init`], and [`Error::Refused`] if the segment exists already, cannot be
    /// made or finds no room.
    pub fn create(&self, place: &Place, shape: Shape) -> Result<Segment> {
        let size = LABEL_BYTES + self.footprint(shape)?;
        let segment = Segment::create(place, size).map_err(refusal)?;
        let memory = segment.memory();
        let label = self.label(shape);
        let fill = || -> Result<()> {
            memory.commit_pages(0, size).or_else(|_| {
                refuse(format!("{label} needs {size} bytes, and {:?} has no room", place.path()))
            })?;
            self.init(&object_in(&segment)?, shape)?;
            memory.write(WORD, label.as_bytes())?;
            Ok(memory.store(0, label.len() as u64, Release)?)
        };
        let filled = fill();
        if let Err(error) = filled {
            // The first error is the one to report.
            let _ = place.remove();
            return Err(error);
        }
        Ok(segment)
    }

    /// Joins the object that [`Protocol::create`] made, as `process`. That slot is refused to
    /// everyone else until the handle is dropped or this process dies.
    ///
    /// # Errors
    ///
    /// Those of [`Protocol::join`], and [`Error::Refused`] if the segment was made for another
    /// protocol or shape, or the slot is taken.
    pub fn attach(
        &self,
        segment: &Segment,
        shape: Shape,
        process: usize,
    ) -> Result<Box<dyn Snapshot + Send>> {
        let memory = segment.memory();
        let wanted = self.label(shape);
        let mut label = vec![0; memory.load(0, Acquire)?.min(LABEL_BYTES - WORD) as usize];
        memory.read(WORD, &mut label)?;
        if label != wanted.as_bytes() {
            let found = String::from_utf8_lossy(&label);
            return refuse(format!("the segment was made for {found:?}, not for {wanted:?}"));
        }
        let Some(lease) = segment.leases().try_take(process as u64).map_err(refusal)? else {
            return refuse(format!("process {process} is attached already: take another slot"));
        };
        Ok(Box::new(Leased {
            object: self.join_mapped(object_in(segment)?, shape, process)?,
            lease,
        }))
    }

    fn label(&self, shape: Shape) -> String {
        format!("{self} with {shape}")
    }
}

fn object_in(segment: &Segment) -> Result<Mapped> {
    let memory = segment.memory();
    Ok(memory.window(LABEL_BYTES, memory.size().saturating_sub(LABEL_BYTES))?)
}

fn refusal(cause: impl ToString) -> Error {
    Error::Refused(cause.to_string())
}

struct Leased {
    object: Box<dyn Snapshot + Send>,
    lease: Lease,
}

impl Leased {
    fn object(&mut self) -> Result<&mut dyn Snapshot> {
        if !self.lease.is_held() {
            return refuse("this handle was made before a fork: attach again".into());
        }
        Ok(&mut *self.object)
    }
}

impl Snapshot for Leased {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()> {
        self.object()?.update(component, value)
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        self.object()?.scan(view)
    }
}
