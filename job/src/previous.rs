//! The job before a resize, as the new ranks see it.

use std::collections::HashSet;
use std::sync::Arc;

use job_core::previous::{Carried, PIECE, Previous};

use crate::{Cut, Result, Worker};

impl Worker {
    /// The job as it was before its last resize; `None` if there has been none.
    ///
    /// The old ranks' keys stay until the next resize, however often the job is resumed. Only their
    /// pieces go, once every new rank has committed the same key.
    ///
    /// # Errors
    /// Those of [`Worker::snapshot`].
    pub fn previous(&mut self) -> Result<Option<Cut>> {
        self.snapshot()?.previous()
    }
}

impl Cut {
    /// As [`Worker::previous`].
    #[doc(hidden)]
    pub fn previous(&self) -> Result<Option<Self>> {
        let previous = Previous::within(self.source.clone())?;
        Ok(previous.map(|previous| Self::new(Arc::new(previous))))
    }
}

impl Worker {
    /// Adds to the commit that begins the removal of the old pieces that every rank has replaced.
    #[cold]
    pub(crate) fn release_replaced_pieces(&mut self) {
        self.carrying.count_commit();
        if self.carrying.is_time_to_look() {
            // After a failure, such as for want of a seat, the pieces only stay longer.
            for name in self.replaced_pieces().unwrap_or_default() {
                self.engine.keyed_mut().delete(&name);
            }
        }
    }

    /// It goes by the line, because no restart or checkpoint goes back behind that.
    fn replaced_pieces(&mut self) -> Result<Vec<Vec<u8>>> {
        self.check_lease()?;
        let keyed = self.engine.keyed();
        let mut names = Vec::new();
        for name in keyed.names().into_iter().filter(|name| Carried::parse(name).is_some()) {
            if keyed.find(name)?.is_some_and(|version| version.kind == PIECE) {
                names.push(name.to_vec());
            }
        }
        if names.is_empty() {
            self.carrying.end();
            return Ok(names);
        }
        let line = self.snapshot_at_line()?;
        for state in line.workers() {
            let keys: HashSet<_> = state.items()?.map(|item| item.key().as_bytes()).collect();
            names.retain(|name| Carried::parse(name).is_some_and(|old| keys.contains(old.name)));
            if names.is_empty() {
                break;
            }
        }
        Ok(names)
    }
}
