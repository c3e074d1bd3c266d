//! The job before a resize, as the new ranks see it.

use std::sync::Arc;

use job_core::previous::Previous;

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
