//! The step clocks, and the protocols that run on them.

mod barrier;
mod clocks;
