//! Jobs on one host, through the real binaries.

mod api;
mod checkpointer_alone;
mod checkpoints;
mod demo;
mod directories;
mod durability;
mod examples;
mod formats;
mod full_mount;
mod input;
mod kills;
mod launcher;
mod lost_files;
mod lost_locks;
mod pieces;
mod readable;
mod record;
mod released;
mod remounts;
mod resuming;
mod scribbles;
mod self_started;
mod shared_memory;
mod soak;
mod starts;
mod supervision;
