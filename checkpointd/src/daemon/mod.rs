//! The wiring: signals, requests and news from hosts reach the checkpointer and the supervisor
//! through one queue, on the main thread.

mod conclusion;
mod config;
mod events;
mod join;
mod logging;
mod metrics;
mod requests;
mod run;
mod start;

pub use self::config::{JoinConfig, RunConfig};
pub use self::logging::{LogFormat, LogLevel, Logging};
pub use self::metrics::DEFAULT_PORT as DEFAULT_METRICS_PORT;
pub use self::start::{join, run};
