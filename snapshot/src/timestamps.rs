//! Unbounded time stamps from a snapshot object, as in section 1 of Fich's survey.
//!
//! Each process keeps its last stamp in its own component. To take a new one it scans, adds one to
//! the largest, and updates. A request that is killed returns nothing, so it leaves nothing to repair.

use crate::{Error, Result, Shape, Snapshot};

/// One process's source of time stamps.
///
/// A stamp is larger than every stamp that any process was given before the request began.
/// Requests that overlap may get equal stamps.
pub struct Timestamps<S: ?Sized = dyn Snapshot + Send> {
    process: usize,
    view: Vec<Vec<u8>>,
    object: Box<S>,
}

impl Timestamps {
    /// The shape of an object that serves this many processes.
    pub fn shape(processes: usize) -> Shape {
        Shape { processes, components: processes, value_bytes: size_of::<u64>() }
    }
}

impl<S: Snapshot + ?Sized> Timestamps<S> {
    /// Takes a process's handle on an object that holds nothing else. Its protocol must let every
    /// process scan.
    pub fn new(object: Box<S>, shape: Shape, process: usize) -> Self {
        Self { process, view: vec![Vec::new(); shape.components], object }
    }

    /// A new stamp, which is also larger than `floor`. A rising floor carries the order over from
    /// an object that has been lost to the one that replaces it.
    ///
    /// # Errors
    ///
    /// Those of [`Snapshot::update`] and [`Snapshot::scan`], and [`Error::Refused`] if no larger
    /// stamp exists.
    pub fn next_above(&mut self, floor: u64) -> Result<u64> {
        self.object.scan(&mut self.view)?;
        let mut largest = floor;
        for bytes in self.view.iter().filter(|bytes| !bytes.is_empty()) {
            let bytes =
                bytes[..].try_into().or(Err(Error::Damaged("a time stamp is cut short")))?;
            largest = largest.max(u64::from_le_bytes(bytes));
        }
        let used_up = || Error::Refused("no time stamp is larger than the last".into());
        let stamp = largest.checked_add(1).ok_or_else(used_up)?;
        self.object.update(self.process, &stamp.to_le_bytes())?;
        Ok(stamp)
    }
}
