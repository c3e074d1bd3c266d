//! The snapshot protocols, and the tools that judge them.

mod conformance;
mod synchronous;
