//! Steps: keeping one step that all workers hold, the *line*, however far they drift apart.
//!
//! A worker *pledges* each commit that has a step: it publishes the pair, and keeps that commit's
//! values until it withdraws the pledge. The workers agree in advance on the *goal*, the step that
//! is to be the next line, so each needs only its pledges of the line, the goal and its newest step.
//!
//! - `words` is what they share.
//! - `line` moves the line and the goal. Start there.
//! - `hold` keeps a line for a reader, after it has moved on.
//! - In `writer`, `step` commits one, `pledges` decides which to keep, and `rollback` takes all
//!   workers back to the line.

pub(super) mod hold;
pub(super) mod line;
pub(super) mod words;
