//! The snapshot protocols, and the tools that judge them.

mod checker;
mod claims;
mod conformance;
mod doba_as_printed;
mod errata;
mod layouts;
mod misuse;
mod objects;
mod reductions;
mod registers;
mod synchronous;
