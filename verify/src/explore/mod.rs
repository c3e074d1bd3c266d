//! Runs a snapshot object in the simulator under many schedules, with kills and restarts. Every
//! run's history goes to the checker, and every operation is held to its step bound.

mod adversary;
mod clock;
mod omission;
mod probe;
mod race;
mod run;
mod scenario;
mod search;
mod subject;
mod worst_case;

pub use adversary::{Adversary, Budget, Move};
pub use omission::Omission;
pub use probe::{Grain, Probe, TraceEntry};
pub use race::{Measured, measure_steps};
pub use run::Run;
pub use scenario::{Action, Scenario};
pub use search::{Coverage, Failure, Flaw};
pub use subject::Subject;
pub use worst_case::WorstCase;
