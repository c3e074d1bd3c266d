//! Jobs on one host, through the real binaries.

mod api;
mod checkpoints;
mod demo;
mod examples;
mod formats;
mod input;
mod kills;
mod shared_memory;
mod supervision;
