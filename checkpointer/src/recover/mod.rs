//! Finding the job's state: in a segment that survived, in a checkpoint here or in the replica, or
//! nowhere. [`recover`] has the whole story.

mod cancel;
mod choose;
mod contents;
mod inventory;
mod prepare;
mod replica;
mod resize;
mod restore;
mod resume;
mod stored;

pub use self::cancel::Cancellation;
pub(crate) use self::resume::{Recovered, Request, recover};
