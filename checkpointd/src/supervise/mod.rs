//! Starting, watching and restarting workers.
//!
//! The [`Supervisor`] decides when each rank starts and stops, and tells a [`Site`]. On every host,
//! the daemon's own and a joined one alike, a [`Crew`] carries that out and reports back.

mod crew;
mod ending;
mod launcher;
mod lending;
mod loan;
mod output;
mod placement;
mod process;
mod rank;
mod site;
mod supervisor;

pub use self::crew::{Crew, Programs};
pub use self::launcher::{LaunchState, Launcher};
pub use self::output::{Output, Sink};
pub use self::process::{end_descendants, prepare_daemon, stop_with_us};
pub use self::site::{Report, SETTLING, STILL_ATTACHED, Site, Start};
pub use self::supervisor::{Ending, Policy, Restart, STOPPING_POLL, Supervisor};
