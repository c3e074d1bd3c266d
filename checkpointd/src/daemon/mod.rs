//! The wiring: signals, requests and news from hosts reach the checkpointer and the supervisor
//! through one queue, on the main thread.

mod conclusion;
mod config;
mod detach;
mod events;
mod join;
mod launched;
mod logging;
mod metrics;
mod run;
mod start;
mod supervised;
mod workers;

pub use self::config::{JoinConfig, Launching, Mode, RunConfig, Supervision};
pub use self::detach::from_launcher as detach_from_launcher;
pub use self::logging::{LogFormat, LogLevel, Logging};
pub use self::metrics::DEFAULT_PORT as DEFAULT_METRICS_PORT;
pub use self::start::{join, run};
