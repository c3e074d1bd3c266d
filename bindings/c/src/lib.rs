//! The C library. `include/checkpointd.h` is generated from this source, comments included.
//!
//! # Safety
//! Every pointer that a caller passes is NULL, or valid for what the header says that the call does
//! with it. NULL is an error, not a crash.
#![allow(
    unsafe_code,
    clippy::missing_safety_doc,
    reason = "the contract above is every function's"
)]

mod arguments;
mod change;
mod cut;
mod protect;
mod regions;
mod state;
mod status;
mod worker;
