//! Copies of the checkpoints elsewhere: so far, a replica in object storage.
//!
//! A tier is offered each new checkpoint by `service`, and says what it holds to `recover`.

mod last_upload;
mod uploader;

pub use self::last_upload::LastUpload;
pub(crate) use self::uploader::{ADVICE_IF_TAKEN, Uploader};
