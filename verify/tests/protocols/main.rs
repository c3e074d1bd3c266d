//! The snapshot protocols, and the tools that judge them.

mod checker;
mod claims;
mod conformance;
mod errata;
mod misuse;
mod objects;
mod registers;
mod synchronous;
