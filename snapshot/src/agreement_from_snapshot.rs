//! Lattice agreement from a snapshot object, as in section 4 of Fich's survey.
//!
//! A process puts its input in its own component, scans, and joins the inputs that it sees. Each
//! component is written once, so the views form a chain, and so do their joins.
//!
//! **Steps.** One update and two scans. The survey has only the second scan.
//!
//! **A kill** may leave an input that others have joined. Replacing it would break the chain, so a
//! process first scans to see whether it has one.

use crate::{Result, Shape, Snapshot};

/// Starts every input in its component, so that an empty input differs from none.
const PRESENT: u8 = 1;

/// One process's handle on a single lattice agreement, over any snapshot object.
///
/// Each output is the join of some inputs, including the process's own, and any two outputs are
/// comparable. [`Agreement`](crate::Agreement) does the same from registers, round after round.
pub struct AgreementFromSnapshot<S: ?Sized = dyn Snapshot + Send> {
    process: usize,
    view: Vec<Vec<u8>>,
    object: Box<S>,
}

impl AgreementFromSnapshot {
    /// The shape of an object that serves this many processes, with inputs up to this length.
    pub fn shape(processes: usize, input_bytes: usize) -> Shape {
        Shape { processes, components: processes, value_bytes: input_bytes.saturating_add(1) }
    }
}

impl<S: Snapshot + ?Sized> AgreementFromSnapshot<S> {
    /// Takes a process's handle on an object that holds nothing else. Its protocol must let every
    /// process scan.
    pub fn new(object: Box<S>, shape: Shape, process: usize) -> Self {
        Self { process, view: vec![Vec::new(); shape.components], object }
    }

    /// Proposes, and calls `join` with each input of the output. Only a process's first input
    /// counts, also if a predecessor made it.
    ///
    /// # Errors
    ///
    /// Those of [`Snapshot::update`], [`Snapshot::scan`] and `join`.
    pub fn propose(&mut self, input: &[u8], join: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.object.scan(&mut self.view)?;
        if self.view.get(self.process).is_none_or(Vec::is_empty) {
            self.object.update(self.process, &[&[PRESENT], input].concat())?;
            self.object.scan(&mut self.view)?;
        }
        self.view
            .iter()
            .filter_map(|component| component.strip_prefix(&[PRESENT]))
            .try_for_each(join)
    }
}
