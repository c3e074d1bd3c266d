//! The snapshot object of the papers.

use std::fmt;

use crate::{Error, Result};

/// The dimensions of a snapshot object, fixed when it is created.
///
/// Under a single-writer protocol, process `i` updates component `i`, and any further processes
/// only scan. Under a single-scanner protocol, the scanner is the last process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub processes: usize,
    pub components: usize,
    /// The longest value, in bytes. Every component starts as the empty string.
    pub value_bytes: usize,
}

impl Shape {
    pub const MOST_PROCESSES: usize = 1 << 12;
    pub const MOST_COMPONENTS: usize = 1 << 16;

    /// Refuses counts that no protocol takes.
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
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()>;

    /// Fills `view`, which has an entry for each component, with their values at one instant.
    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()>;
}
