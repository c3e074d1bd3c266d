//! Tools that try to prove a snapshot protocol wrong.

pub mod sim;
