//! The command line that inspects and steers a job.

mod child;
mod cli;
mod commands;
mod context;
mod exit;
mod nested;
mod select;
mod show;

pub use cli::main;
