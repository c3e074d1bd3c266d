//! Flags, `job.toml` and the demo. This builds each part's own configuration, and checks it before
//! anything on disk has changed.

mod commands;
mod demo;
mod file;
mod join;
mod listen;
mod options;
mod program;
mod run;
mod serve;
mod units;
mod workers;

pub use self::commands::main;
pub use self::run::configure_offline;
