//! The writer's side: staging and publishing.
//!
//! Staging fills buffers that no cut selects, and changes no interval that a cut could. So a commit
//! that fails or is abandoned leaves nothing to undo. Publishing opens and closes the intervals and
//! then moves `head`; if a kill comes between, the successor puts them back, in `recover`.
//!
//! In steady state each key alternates between two buffers, or three while a cut holds one, and a
//! commit allocates nothing and asks nothing of the host.

mod buffers;
mod commit;
mod patch;
mod pledges;
mod recover;
mod review;
mod rollback;
mod state;
mod step;

pub use state::Writer;
