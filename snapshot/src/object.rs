//! The snapshot object of the papers.

use std::fmt;

use crate::{Error, Result};

/// The dimensions of a snapshot object, fixed when it is created.
///
/// Under a single-writer protocol, process `i` updates component `i`, and any further processes
/// only scan. Under a single-scanner protocol, the scanner is the last process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// How many may use the object at once. They count from 0.
    pub processes: usize,
    /// How many values it holds. They count from 0.
    pub components: usize,
    /// The longest value, in bytes. Every component starts as the empty string.
    pub value_bytes: usize,
}

impl Shape {
    /// The limit on `processes`.
    pub const MOST_PROCESSES: usize = 1 << 12;
    /// The limit on `components`.
    pub const MOST_COMPONENTS: usize = 1 << 16;

    /// Refuses counts that no protocol takes.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if a count is 0 or over its limit.
    pub fn check(self) -> Result<()> {
        let counts = [
            ("processes", self.processes, Self::MOST_PROCESSES),
            ("components", self.components, Self::MOST_COMPONENTS),
        ];
        for (what, count, most) in counts {
            if !(1..=most).contains(&count) {
                let why = format!("a snapshot object has from 1 to {most} {what}, not {count}");
                return Err(Error::Refused(why));
            }
        }
        Ok(())
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { processes, components, value_bytes } = self;
        write!(f, "{processes} processes and {components} components of {value_bytes} bytes")
    }
}

/// One process's handle on a snapshot object.
///
/// Both operations are linearizable. An update whose process is killed has taken effect by the time
/// that a successor has joined in the same slot, or never does.
pub trait Snapshot {
    /// Replaces one component's value.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if there is no such component, this process may not update it, or the
    /// value is too long. Nothing has changed then.
    ///
    /// [`Error::Memory`] if an access fails, and [`Error::Damaged`] if memory has been overwritten.
    /// The update is then like one whose process was killed.
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()>;

    /// Fills `view`, which has an entry for each component, with their values at one instant.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if this process may not scan, or `view` has the wrong length.
    /// [`Error::Memory`] if an access fails, and [`Error::Damaged`] if memory has been overwritten.
    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()>;
}
