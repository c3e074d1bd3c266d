//! What a torture run is asked to do.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use snapshot::Shape;

/// How long a process may go without finishing an operation, on the busiest machine.
pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

/// What to run, and for how long.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    /// A name from the catalogue, or [`naive::NAME`](crate::naive::NAME).
    pub protocol: String,
    pub processes: usize,
    pub components: usize,
    pub value_bytes: usize,
    pub duration: Duration,
    /// Go on beyond `duration` until this many kills have landed inside operations.
    pub least_kills: u64,
    /// Also stop processes. Unless the protocol is blocking, all others must then go on.
    pub stops: bool,
    /// Puts a synchronous protocol on the semi-synchronous clock, with this bound on a step. A
    /// process that overruns it is killed.
    pub delta: Option<Duration>,
    /// Processes reach the object through libfabric, on loopback, instead of mapping it.
    pub fabric: bool,
    /// Fixes what each process does and who is killed or stopped. The kernel still decides the timing.
    pub seed: u64,
}

impl Settings {
    pub(super) fn shape(&self) -> Shape {
        let Self { processes, components, value_bytes, .. } = *self;
        Shape { processes, components, value_bytes }
    }
}
